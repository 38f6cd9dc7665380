//! The fine-tuning example's reader.

#[path = "../../examples/fine_tune/lines.rs"]
mod lines;

use lines::LabelledLines;

/// Each line as `label: text`, or the error.
fn read(bytes: &[u8]) -> Result<Vec<String>, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), bytes).unwrap();
    let LabelledLines { labels, lines } =
        LabelledLines::read(file.path()).map_err(|error| format!("{error:#}"))?;
    Ok(lines.iter().map(|line| format!("{}: {}", labels[line.class], line.text)).collect())
}

#[test]
fn lines_are_read_however_they_were_saved() {
    let plain = "yes très bien\nno not good\nyes fine\nno bad\n";
    let marked = format!("\u{feff}{plain}");
    let utf_16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let endings = ["\r\n", "\r", " \n\n"].map(|ending| plain.replace('\n', ending).into_bytes());
    for bytes in [plain.into(), marked.into_bytes(), utf_16].into_iter().chain(endings) {
        assert_eq!(read(&bytes).unwrap(), ["yes: très bien", "no: not good", "yes: fine", "no: bad"]);
    }
    assert_eq!(read(b"a b\tc d\ne\tf\na b\tg\ne\th").unwrap(), ["a b: c d", "e: f", "a b: g", "e: h"]);
}

#[test]
fn an_unusable_file_is_refused_with_its_cause() {
    for (bytes, cause) in [
        (&b""[..], "two labels"),
        (b"a one\na two\n", "two labels"),
        (b"a one\n\nb\n", "line 3"),
        (b"a\tone\nb two\n", "line 2"),
        (b"a one\nb caf\xe9\n", "UTF-8"),
        (b"texts with\nno labels\nat all\n", "3 different labels"),
    ] {
        let error = read(bytes).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}
