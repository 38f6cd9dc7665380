//! Tables as people save them.

use nys_linear::{Error, Notice, TableReader};
use nys_optim::Seed;

use super::{lines, read, rows_of, values};
use crate::libsvm::compress;
use crate::support::normals;

/// In the order of their indicators.
const TOWNS: [&str; 4] = ["Malmö", "St. Ives, \"old\"; west", "two\nlines", "Œuf €"];

/// Random features and targets, and a table of them with random quirks.
fn random_table(seed: u64) -> (Vec<Vec<f64>>, Vec<f64>, Vec<u8>) {
    let mut draws = (0..).map(|index| Seed::new(seed).child(index).value() as usize);
    let mut pick = |count: usize| draws.next().unwrap() % count;
    let (separator, mark) = ([",", ";", "\t", "|"][pick(4)], [".", ","][pick(2)]);
    let (quotes_all, ending) = (pick(3) == 0, ["", separator][pick(4) / 3]);
    let line = |cells: [&str; 3]| {
        let quoted = |cell: &str| {
            let needs_quotes = quotes_all || cell.contains(separator) || cell.contains(['"', '\n']);
            if needs_quotes { format!("\"{}\"", cell.replace('"', "\"\"")) } else { cell.into() }
        };
        cells.map(quoted).join(separator) + ending + "\n"
    };
    let mut text =
        ["", "", "Sales, 2024; by \"town\n\n", "y\n"][pick(4)].to_string() + &line(["größe", "y", "town"]);
    let (count, mut features, mut targets) = (8 + pick(20), Vec::new(), Vec::new());
    for (row, pair) in normals(seed, 2 * count).chunks(2).enumerate() {
        let [size, target] = [pair[0], pair[1]].map(|value| value.to_string().replace('.', mark));
        text += &line([&size, &target, TOWNS[row % 4]]);
        text += &["".into(), "".into(), "\n".into(), line([""; 3])][pick(4)];
        features.push([pair[0]].into_iter().chain((0..4).map(|town| f64::from(town == row % 4))).collect());
        targets.push(pair[1]);
    }
    let text = [text.trim_end_matches('\n'), &text][pick(2)].replace('\n', ["\n", "\r\n", "\r"][pick(3)]);
    let marked = ["", "\u{feff}"][pick(2)].to_string() + &text;
    let bytes = match pick(5) {
        0 => marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        1 => marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        2 => encoding_rs::WINDOWS_1252.encode(&text).0.into(),
        _ => marked.into_bytes(),
    };
    (features, targets, compress(&bytes, pick(8)))
}

#[test]
fn every_way_of_saving_gives_the_same_data() {
    for seed in 0..400 {
        let (features, targets, bytes) = random_table(seed);
        let table = values(bytes).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        assert_eq!(rows_of(table.features()), features, "seed {seed}");
        assert_eq!(table.dataset().unwrap().labels(), targets, "seed {seed}");
        let in_any_encoding = match table.notices() {
            [Notice::Encoding("UTF-16LE" | "UTF-16BE" | "windows-1252"), others @ ..] => others,
            all => all,
        };
        let below_title = match in_any_encoding {
            [Notice::LinesAboveHeader { lines: 1, .. }, others @ ..] => others,
            all => all,
        };
        // One town in four has two lines.
        let is_right =
            matches!(below_title, &[Notice::JoinedLines { lines, .. }] if lines == (targets.len() + 1) / 4);
        assert!(is_right, "seed {seed}: {:?}", table.notices());
    }
}

#[test]
fn damaged_tables_are_read_or_refused_with_a_line() {
    let mut refused = 0;
    for seed in 0..600 {
        let mut bytes = random_table(seed).2;
        let places = Seed::new(seed).choose(bytes.len(), 3);
        if seed % 2 == 0 {
            bytes.truncate(places[0]);
        } else {
            places.iter().for_each(|&at| bytes[at] ^= 1 << (at % 8));
        }
        match values(bytes) {
            Ok(table) => assert!(rows_of(table.features()).concat().iter().all(|value| value.is_finite())),
            Err(Error::Parse { line, .. } | Error::Cell { line, .. }) if line >= 1 => refused += 1,
            Err(other) => panic!("seed {seed}: {other}"),
        }
    }
    assert!(refused > 300, "{refused}");
}

#[test]
fn numbers_are_read_as_a_spreadsheet_shows_them() {
    for (cell, number) in [
        (" 1.5e3 ", 1500.0),
        ("+.5", 0.5),
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1\u{202f}234\u{202f}567,5", 1_234_567.5),
        ("1'234", 1234.0),
        ("12,34,567", 1_234_567.0),
        ("$1,200.00", 1200.0),
        ("-3,5 €", -3.5),
        ("(42)", -42.0),
        ("4.5-", -4.5),
        ("\u{2212}7", -7.0),
        ("12.5%", 0.125),
    ] {
        let table = values(format!("x\ty\n{cell}\t1\n3\t2\n")).unwrap();
        assert_eq!(rows_of(table.features()), [[number], [3.0]], "{cell}");
    }
}

#[test]
fn texts_that_look_the_same_are_the_same() {
    let text = "town,anne\u{301}e\nS\u{e3}o Paulo,1\nSa\u{303}o Paulo,2\n S\u{e3}o\u{a0}Paulo ,3\n";
    let table = read(&TableReader::for_values("ann\u{e9}e"), text).unwrap();
    assert_eq!(rows_of(table.features()), [[1.0]; 3]);
}

#[test]
fn a_mark_before_three_digits_is_settled_by_other_numbers_or_by_the_user() {
    let first =
        |reader: &TableReader, text: &str| read(reader, text).map(|table| rows_of(table.features())[0][0]);
    let reader = TableReader::for_values("y");
    for (text, number) in [
        ("x;y\n1,234;1\n2,5;2\n", 1.234),
        ("x;y\n1,234;1\n2.5;2\n", 1234.0),
        ("x;y\n1.234;1,5\n2;2\n", 1234.0),
        ("x,y\n1.234,1\n2,2\n", 1.234),
    ] {
        assert_eq!(first(&reader, text).unwrap(), number, "{text}");
    }
    for (cell, as_point, as_comma) in [("1,234", 1234.0, 1.234), ("1.234", 1.234, 1234.0)] {
        let text = format!("x;y\n{cell};1\n2;2\n");
        let message = first(&reader, &text).unwrap_err().to_string();
        assert!(
            message.contains("line 2") && message.contains("1.234 or 1234") && message.contains("--decimal")
        );
        let settled = ['.', ','].map(|mark| first(&reader.clone().with_decimal_mark(mark), &text).unwrap());
        assert_eq!(settled, [as_point, as_comma]);
    }
}

#[test]
fn settings_find_what_the_reader_does_not_look_for() {
    let (reader, titled) = (TableReader::for_values("y"), "note\n".repeat(150) + "x,y\n4,1\n5,2\n");
    for (text, flag, settled) in [
        ("x:y\n4:1\n5:2\n", "--separator", reader.clone().with_separator(':')),
        (&titled, "--header-line", reader.clone().with_header_line(151)),
        ("x,y\n4,1\n5,2\n6,n.d.\n", "--missing", reader.clone().with_missing(["n.d."])),
    ] {
        let error = read(&reader, text).unwrap_err();
        assert!(error.to_string().contains(flag), "{error}");
        assert_eq!(rows_of(read(&settled, text).unwrap().features()), [[4.0], [5.0]]);
    }
}

#[test]
fn a_long_table_keeps_its_rows_in_order_and_its_lines_numbered() {
    let text = lines("x,y", 40_000, |row| format!("{row}.5,{}", row % 7)).replace('\n', "\r\n");
    let table = values(&text).unwrap();
    assert!(rows_of(table.features()).concat().into_iter().eq((0..40_000).map(|row| f64::from(row) + 0.5)));
    assert!(matches!(values(text + "\r\nfour,1"), Err(Error::Cell { line: 40_003, column: 1, .. })));
}
