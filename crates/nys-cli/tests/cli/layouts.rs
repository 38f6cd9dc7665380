//! How `nys train` reads the layout and the names of a folder of pictures.

use std::path::Path;

use crate::pictures::{SMALL, write_classes};
use crate::printed;

/// Puts three pictures into each of `folders`.
fn fill(root: &Path, folders: impl IntoIterator<Item = impl AsRef<Path>>) {
    for folder in folders {
        write_classes(&root.join("new"), 1, 3);
        let folder = root.join("data").join(folder);
        std::fs::create_dir_all(folder.parent().unwrap()).unwrap();
        std::fs::rename(root.join("new/class 0"), folder).unwrap();
    }
}

/// The classes of a run, and its messages.
fn train(root: &Path) -> (String, String) {
    let (_, messages) = printed(root, &format!("train mlp --data data {SMALL} --steps 1 --out run"));
    (std::fs::read_to_string(root.join("run/classes.txt")).expect(&messages), messages)
}

#[test]
fn splits_are_told_from_classes_and_named_first() {
    for (folders, classes, words) in [
        (
            "Training/a Training/b Test/a",
            "a b",
            "6 pictures to train on in data/Training, and 3 to test on in data/Test\n2 classes: a (3 + 3), b (3 + 0)",
        ),
        (
            "seg_train/seg_train/a seg_train/seg_train/b seg_test/seg_test/b",
            "a b",
            "test on in data/seg_test/seg_test",
        ),
        ("train/a train/b val/a test/a extra", "a b", "data/extra is not used\nnote: data/test is not used"),
        ("train/a train/b test", "a b", "4 pictures to train on in data/train, and 2 to test on held out"),
        ("bus car train", "bus car train", "3 classes: bus (2 + 1), car (2 + 1), train (2 + 1)"),
        ("bus car train/steam train/diesel", "bus car train", "data/train counts as one class"),
        ("lernen/a lernen/b prüfen/a prüfen/b", "lernen prüfen", "data/lernen counts as one class"),
        ("train train/a train/b", "a b", "3 pictures in data/train have no class"),
    ] {
        let root = tempfile::tempdir().unwrap();
        fill(root.path(), folders.split(' '));
        let (found, messages) = train(root.path());
        assert!(found.lines().eq(classes.split(' ')), "{folders}: {found}");
        assert!(messages.starts_with("found ") && messages.contains(words), "{folders}: {messages}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn odd_names_stay_text_and_apart() {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;

    let root = tempfile::tempdir().unwrap();
    let names: [&[u8]; 5] = [b"\x1b[2J", b"a\nb", b"a\\nb", b"caf\xe8", b"caf\xe9"];
    fill(root.path(), names.map(OsStr::from_bytes));
    std::fs::write(root.path().join("data/a\nb/\x1b]0;title\x07\r.png"), "").unwrap();
    let (classes, messages) = train(root.path());
    assert!(classes.lines().eq([r"\u{1b}[2J", r"a\nb", r"a\\nb", r"caf\xe8", r"caf\xe9"]), "{classes}");

    let (table, more) = printed(root.path(), "predict run data");
    assert_eq!(table.lines().count(), 1 + 5 * 3 + 1);
    assert!(more.contains(r"data/a\nb/\u{1b}]0;title\u{7}\r.png"), "{more}");
    assert!(![messages, table, more].concat().contains(|letter: char| letter.is_control() && letter != '\n'));
}
