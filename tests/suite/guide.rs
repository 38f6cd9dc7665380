//! The guide's code is that of `examples/guide.rs`, which CI runs.

#[test]
fn every_code_block_of_the_guide_stands_in_its_example() {
    let squeezed = |code: &str| code.split_whitespace().collect::<String>();
    let example = squeezed(include_str!("../../examples/guide.rs"));
    let blocks: Vec<&str> = include_str!("../../docs/guide.md").split("```rust").skip(1).collect();
    assert!(blocks.len() >= 4);
    for block in blocks {
        let (code, _) = block.split_once("```").unwrap();
        assert!(example.contains(&squeezed(code)), "the example lacks {code}");
    }
}
