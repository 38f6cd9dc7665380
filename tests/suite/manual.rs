//! The manual's links resolve, and its Rust code compiles.

use std::path::{Path, PathBuf};

/// The pages whose code is cut from an example, which CI runs. `tests/pages.rs` compiles that of the others.
const EXCERPTS: [(&str, &str); 2] =
    [("docs/guide.md", "examples/guide.rs"), ("docs/how-to/compare.md", "examples/compare_learner.rs")];

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(root().join(path)).unwrap()
}

/// Every page, from the repository's root.
fn pages() -> Vec<PathBuf> {
    let (mut pages, mut folders) =
        (vec!["README.md".into(), "CHANGELOG.md".into()], vec![root().join("docs")]);
    while let Some(folder) = folders.pop() {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|extension| extension == "md") {
                pages.push(path.strip_prefix(root()).unwrap().into());
            }
        }
    }
    pages
}

/// The text outside code blocks.
fn prose(page: &Path) -> String {
    read(page).split("```").step_by(2).collect()
}

/// A heading's anchor, as GitHub makes it.
fn anchor(heading: &str) -> String {
    let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    words.chars().filter(|&letter| letter.is_alphanumeric() || "-_".contains(letter)).collect()
}

#[test]
fn every_link_resolves_and_the_readme_has_one_to_every_page() {
    let readme = read("README.md");
    for page in pages() {
        assert!(page == Path::new("README.md") || readme.contains(page.to_str().unwrap()), "{page:?}");
        let text = prose(&page);
        let links = text.split("](").skip(1).map(|rest| rest.split_once(')').unwrap().0);
        for link in links.filter(|link| !link.starts_with("https://")) {
            let (file, section) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.parent().unwrap().join(file) };
            assert!(root().join(&target).exists(), "{page:?} links to {link}");
            let is_section = |line: &str| line.starts_with('#') && anchor(line) == section;
            assert!(section.is_empty() || prose(&target).lines().any(is_section), "{page:?} links to {link}");
        }
    }
}

#[test]
fn every_rust_block_is_compiled_or_stands_in_an_example() {
    let squeezed = |code: &str| code.split_whitespace().collect::<String>();
    for (page, example) in EXCERPTS {
        let (text, example) = (read(page), squeezed(&read(example)));
        assert!(text.contains("```rust"));
        for block in text.split("```rust").skip(1) {
            let (code, _) = block.split_once("```").unwrap();
            assert!(example.contains(&squeezed(code)), "the example of {page} lacks {code}");
        }
    }
    let compiled = read("tests/pages.rs");
    for page in pages().iter().filter(|page| read(page).contains("```rust")) {
        let page = page.to_str().unwrap();
        assert!(compiled.contains(page) || EXCERPTS.iter().any(|&(excerpt, _)| excerpt == page), "{page}");
    }
}
