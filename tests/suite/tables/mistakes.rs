//! Tables that cannot be used, and the limits.

use std::io::Read;

use nys_linear::TableReader;

use super::{lines, read, values};

#[test]
fn mistakes_get_the_line_and_the_cause() {
    let plain = TableReader::for_values("y");
    let weighted = plain.clone().with_weight_column("w");
    for (reader, text, line, cause) in [
        (&plain, "", 1, "no header"),
        (&plain, "x,y\n", 1, "no row of data"),
        (&plain, "x,y\n1,\n", 1, "no row with a value"),
        (&plain, "x,price\n1,2\n", 1, "no column \"y\"; the header has \"x\", \"price\""),
        (&plain, "1,2\n3,4\n", 1, "a row of names"),
        (&plain, "x,x,y\n1,2,3\n", 1, "columns 1 and 2"),
        (&plain, "id,y\na,1\nb,2\n", 1, "no column is left"),
        (&plain, "x,y\n1,2\n\n3\n", 4, "truncated"),
        (&plain, "x,y\n1,2\n1,5,2\n", 3, "3 cells"),
        (&plain, "x,y\n1,2\n\"3,4\n5,6\n", 3, "a quote is not closed"),
        (&plain, "x;y\n1.5;2\n1,5;2\n", 3, "line 2 has '.'"),
        (&plain, "x,y\n1,2\n2,3\ninf,4\n", 4, "\"inf\" is not a number"),
        (&plain, "x,y\n1,high\n2,low\n", 2, "\"high\" is not a number"),
        (&plain, "PK\x03\x04", 1, "save it as CSV"),
        (&weighted, "x,w,y\n1,1,2\n2,-1,3\n", 3, "negative"),
        (&weighted, "x,w,y\n1,,2\n", 2, "needs a weight"),
        (&plain.clone().with_ignored(["z"]), "x,y\n1,2\n", 1, "no column \"z\""),
        (&TableReader::for_classes("y"), "x,y\n1,a\n2,a\n", 2, "single class"),
    ] {
        let error = read(reader, text).unwrap_err().to_string();
        assert!(error.starts_with(&format!("table.csv, line {line}")) && error.contains(cause), "{error}");
    }
}

/// A stream that starts with some text, and fails if it is read far beyond that.
fn with_endless(start: &str, byte: u8) -> impl Read + Send {
    struct TooFar;
    impl Read for TooFar {
        fn read(&mut self, _: &mut [u8]) -> std::io::Result<usize> {
            Err(std::io::Error::other("the reader went on"))
        }
    }
    start.as_bytes().chain(std::io::repeat(byte).take(20 << 20)).chain(TooFar)
}

#[test]
fn a_table_past_a_limit_is_refused_without_being_read_to_its_end() {
    let wide = |columns: usize| (1..columns).map(|column| format!("x{column},")).collect::<String>() + "y\n";
    let towns = |count: usize| lines("town,y", 2 * count, |row| format!("t{},1", row / 2));
    let cell = |length: usize| format!("x,note,y\n1,{},2\n", "a".repeat(length));
    for (start, cause) in [
        (wide(50_001), "limit of 50000 columns"),
        (towns(10_001), "limit of 10000 categories"),
        (cell((128 << 10) + 1), "limit of 128 KiB"),
        ("x,y\n1,2\n3,\"".into(), "limit of 16 MiB"),
    ] {
        let error =
            TableReader::for_values("y").read_from(with_endless(&start, b'7'), "table.csv").unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
    let at_the_limits = [wide(50_000) + &"1,".repeat(50_000), towns(10_000), cell(128 << 10)];
    assert_eq!(at_the_limits.map(|text| values(text).unwrap().features().columns()), [49_999, 10_000, 1]);
}
