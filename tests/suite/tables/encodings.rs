//! Tables that are not in UTF-8.

use encoding_rs::{Encoding, GBK, SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};
use nys_linear::{Error, Notice, TableReader};

use super::{lines, read};

/// The classes and the notices of a table of four rows, with two `classes`, in an `encoding`.
fn classes(
    reader: &TableReader,
    classes: [&str; 2],
    encoding: &'static Encoding,
) -> (Vec<String>, Vec<Notice>) {
    let text = lines("x,y", 4, |row| format!("{row},{}", classes[row % 2]));
    let table = read(reader, encoding.encode(&text).0).unwrap();
    (table.class_names().into_iter().map(String::from).collect(), table.notices().to_vec())
}

#[test]
fn a_legacy_encoding_is_guessed_and_named_or_can_be_given() {
    let reader = TableReader::for_classes("y");
    for (names, encoding) in [
        (["кошка", "собака"], WINDOWS_1251),
        (["いぬです", "ねこです"], SHIFT_JIS),
        (["小狗", "小猫"], GBK),
        (["São Paulo", "Zürich"], WINDOWS_1252),
        // These two bytes are also a letter of Big5.
        (["mg", "µg"], WINDOWS_1252),
    ] {
        let right = (names.map(String::from).to_vec(), vec![Notice::Encoding(encoding.name())]);
        assert_eq!(classes(&reader.clone().with_encoding(encoding.name()), names, encoding), right);
        // So few letters may be taken for another encoding's, but never in silence.
        let (found, notices) = classes(&reader, names, encoding);
        println!("{names:?} came back as {found:?}, {notices:?}");
        let [Notice::Encoding(taken)] = notices[..] else { panic!("{notices:?}") };
        assert_eq!(found == names, taken == encoding.name());
        assert_eq!(classes(&reader, names, encoding_rs::UTF_8), (right.0, vec![]));
    }
    assert!(read(&reader.with_encoding("klingon"), "x,y\n").unwrap_err().to_string().contains("--encoding"));
}

#[test]
fn western_words_come_back_right_with_no_setting() {
    let words = [
        "café",
        "São Paulo",
        "Malmö",
        "Ærø",
        "niño",
        "größe",
        "€",
        "£5",
        "°C",
        "½",
        "µg/m³",
        "m²",
        "l’été",
        "“a”",
        "a – b",
        "Þórður",
        "città",
        "Škoda",
        "Œuf",
        "naïve",
        "ação",
        "Ü",
        "é",
        "©",
        "ÉTÉ",
        "Åland",
        "crème brûlée",
        "Genève",
        "perché",
        "così",
    ];
    let reader = TableReader::for_classes("y");
    let is_misread = |word: &&str| !classes(&reader, ["a", word], WINDOWS_1252).0.contains(&word.to_string());
    assert_eq!(words.into_iter().filter(is_misread).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn the_first_accent_may_come_late_but_a_second_encoding_is_refused() {
    let reader = TableReader::for_classes("y");
    let start = |class: &str| lines("x,y", 60_000, |row| format!("{row},{class}")).into_bytes();
    let table = read(&reader, [&start("tea")[..], b"1,caf\xe9\n"].concat()).unwrap();
    assert_eq!(
        (table.class_names(), table.notices()),
        (vec!["café", "tea"], &[Notice::Encoding("windows-1252")][..])
    );

    let error = read(&reader, [&start("thé")[..], b"1,caf\xe9\n"].concat()).unwrap_err();
    assert!(
        matches!(&error, Error::Parse { line: 60_002, cause, .. } if cause.contains("not UTF-8")),
        "{error}"
    );
    let error = read(&reader.with_encoding("shift_jis"), b"x,y\n1,a\n2,\x81\n").unwrap_err();
    assert!(
        matches!(&error, Error::Parse { line: 3, cause, .. } if cause.contains("not Shift_JIS")),
        "{error}"
    );
}
