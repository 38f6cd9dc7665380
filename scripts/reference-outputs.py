#!/usr/bin/env python3
"""Prints tests/fixtures/published.json: what the reference implementations give for a few inputs.

It needs torch, transformers and timm, and fetches the models from Hugging Face.
"""

import json

import timm
import torch
import transformers

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
RESNET_18 = "timm/resnet18.a1_in1k"
RESNET_50 = "timm/resnet50.a1_in1k"
TEXTS = [
    "Where is the tallest lighthouse?",
    "Café au lait, s'il vous plaît!",
    "This sentence goes on for so long that the tokenizer has no choice but to cut off its unfortunate end.",
]
TOKENS = 16
# Every 16th output is kept.
STRIDE = 16


def thinned(outputs):
    return [round(value, 5) for value in outputs[:, ::STRIDE].flatten().tolist()]


def minilm():
    tokenizer = transformers.AutoTokenizer.from_pretrained(MINILM)
    batch = tokenizer(TEXTS, padding="max_length", truncation=True, max_length=TOKENS, return_tensors="pt")
    outputs = transformers.AutoModel.from_pretrained(MINILM).eval()(**batch).last_hidden_state
    is_text = batch["attention_mask"].unsqueeze(2)
    means = (outputs * is_text).sum(1) / is_text.sum(1)
    return {"texts": TEXTS, "tokens": batch["input_ids"].tolist(), "outputs": thinned(means)}


def resnet(name):
    # Two images of waves: entry i is sin(i / 7).
    images = (torch.arange(2 * 3 * 64 * 64, dtype=torch.float64) / 7).sin().float().reshape(2, 3, 64, 64)
    return {"outputs": thinned(timm.create_model(f"hf_hub:{name}", pretrained=True).eval()(images))}


with torch.no_grad():
    versions = {library.__name__: library.__version__ for library in (torch, transformers, timm)}
    resnets = {"resnet": resnet(RESNET_18), "resnet-50": resnet(RESNET_50)}
    print(json.dumps({"versions": versions, "minilm": minilm(), **resnets}))
