//! No row vanishes or appears without a notice.

use nys_linear::{Notice, Reason, Table, TableReader};
use nys_optim::Seed;

use super::{lines, read, rows_of, values};

/// The rows that were fitted, and those that the notices account for.
fn accounted_for(table: &Table) -> usize {
    let reported = |notice: &Notice| match notice {
        Notice::RowsWithoutTarget(rows) => *rows,
        Notice::JoinedLines { lines, .. } | Notice::LinesAboveHeader { lines, .. } => *lines,
        _ => 0,
    };
    table.features().rows() + table.notices().iter().map(reported).sum::<usize>()
}

#[test]
fn under_any_damage_to_quotes_or_line_ends_every_row_is_fitted_or_reported_or_there_is_an_error() {
    let (mut read_whole, mut joined) = (0, 0);
    for seed in 0..4000 {
        let mut draws = (0..).map(|draw| Seed::new(seed).child(draw).value() as usize);
        let mut pick = |count: usize| draws.next().unwrap() % count;
        let (separator, ending) = ([",", ";", "\t"][pick(3)], ["\n", "\r\n", "\r"][pick(3)]);
        // Each column holds numbers, words, or texts in quotes.
        let kinds: Vec<usize> = (0..2 + pick(3)).map(|_| pick(3)).collect();
        let (target, rows) = (pick(kinds.len()), 3 + pick(8));
        let name = |column: usize| if column == target { "y".into() } else { format!("x{column}") };
        let mut text = (0..kinds.len()).map(name).collect::<Vec<_>>().join(separator) + ending;
        let header = text.len();
        for row in 0..rows {
            let cell = |(column, kind): (usize, &usize)| match kind {
                _ if column == target && row == 2 && seed % 2 == 0 => "NA".into(),
                0 => format!("{}1", row % 2 + 1),
                1 => ["nut", "bolt"][row % 2].into(),
                _ => format!("\"a{separator}{}\"", row % 2),
            };
            text += &(kinds.iter().enumerate().map(cell).collect::<Vec<_>>().join(separator) + ending);
        }

        for _ in 0..1 + pick(3) {
            let mut place_of = |marks: &[char]| {
                let places: Vec<usize> = text
                    .match_indices(marks)
                    .map(|(place, _)| place)
                    .filter(|&place| place >= header - 1)
                    .collect();
                places.get(pick(places.len().max(1))).copied()
            };
            let (mark, edge) = (place_of(&['"', '\r', '\n']), place_of(&[',', ';', '\t', '\n', '\r']));
            match (pick(5), mark, edge) {
                (0, Some(place), _) => drop(text.remove(place)),
                (1, _, Some(place)) => text.insert(place + 1, '"'),
                (2, _, Some(place)) => text.insert(place, '"'),
                (kind, ..) => {
                    text.insert(pick(text.len()), if kind == 3 { '"' } else { ['\n', '\r'][pick(2)] })
                }
            }
        }
        let Ok(table) = read(&TableReader::for_classes("y"), &text) else { continue };
        let has_joined = table.notices().iter().any(|notice| matches!(notice, Notice::JoinedLines { .. }));
        // A new line end can make two sound rows of one, or a cell of two lines. So the lines are counted anew.
        let is_blank = |line: &str| line.is_empty() || (line == "\"\"" && !has_joined);
        let written = text.split(['\r', '\n']).filter(|line| !is_blank(line)).count() - 1;
        assert!(written >= rows || has_joined, "seed {seed}: {text:?}");
        assert_eq!(accounted_for(&table), written, "seed {seed}: {text:?}, {:?}", table.notices());
        (read_whole, joined) = (read_whole + 1, joined + usize::from(has_joined));
    }
    assert!(read_whole > 500 && joined > 30, "{read_whole}, {joined}");
}

#[test]
fn rows_that_a_sort_has_moved_above_the_header_are_reported() {
    let table = values("bolt,1\n\ncap,2\nitem,y\nnut,3\nnut,4\npipe,5\npipe,6\n").unwrap();
    assert_eq!(table.notices(), [Notice::LinesAboveHeader { lines: 2, line: 4 }]);
}

#[test]
fn stray_quotes_that_swallow_rows_are_an_error_and_a_cell_of_several_lines_is_not() {
    for (separator, last) in [(",", 30), ("\t", 30), (",", 11)] {
        let item = |row| {
            if row == 10 {
                "\"long"
            } else if row == last {
                "12\" pipe"
            } else {
                "nut"
            }
        };
        let text = lines("x,item,y", 40, |row| format!("{row},{},1", item(row))).replace(',', separator);
        let error = values(&text).unwrap_err().to_string();
        assert!(error.contains("line 12") && error.contains(&format!("line {}", last + 2)), "{error}");
        let rows =
            |quotes| accounted_for(&read(&TableReader::for_values("y").with_quotes(quotes), &text).unwrap());
        assert_eq!([true, false].map(rows), [40; 2]);
    }
    let table =
        values(lines("x,address,y", 4, |row| format!("{row},\"Main Street,\nSpringfield, IL\",1"))).unwrap();
    assert_eq!(
        (table.features().rows(), table.notices()),
        (4, &[Notice::JoinedLines { lines: 4, line: 2 }][..])
    );
}

#[test]
fn a_header_that_comes_again_is_left_out_unless_it_may_be_data() {
    let classes = |target: &str, text: &str| read(&TableReader::for_classes(target), text);
    for again in ["item,y", "\u{feff}item,y", "\u{feff}\"item\",\"y\"", " Item, Y"] {
        let table = classes("y", &format!("\u{feff}item,y\nnut,no\nnut,yes\n{again}\nnut,no\n")).unwrap();
        assert_eq!(table.class_names(), ["no", "yes"], "{again}");
        assert_eq!(table.notices(), [Notice::RepeatedHeader { rows: 1, line: 4, are_kept: false }]);
    }
    let error = classes("y", "item,y\nnut,no\nnut,yes\ny,item\nno,nut\n").unwrap_err().to_string();
    assert!(error.contains("line 4") && error.contains("another order"), "{error}");

    let numbered = classes("3", "1,2,3\n1,2,3\n12,,3\n0,0,0\n\u{feff}1,2,3\n").unwrap();
    assert_eq!((numbered.features().rows(), numbered.notices().len()), (3, 3), "{:?}", numbered.notices());
}

#[test]
fn the_row_names_of_r_are_left_out_and_a_decimal_comma_is_not_taken_for_them() {
    for text in ["\"x\"\t\"y\"\n\"a\"\t5\t1\n\"b\"\t6\t2\n\"c\"\t7\t3\n", "x,y\n1,5,1\n2,6,2\n3,7,3\n"] {
        let table = values(text).unwrap();
        assert_eq!(rows_of(table.features()), [[5.0], [6.0], [7.0]]);
        assert_eq!(table.notices(), [Notice::LeftOut { column: "column 1".into(), reason: Reason::Unnamed }]);
        assert_eq!(
            rows_of(read(&TableReader::for_table(&table), text).unwrap().features()),
            rows_of(table.features())
        );
    }
    assert!(values("x,y\n17,5,1\n12,6,2\n33,7,3\n").unwrap_err().to_string().contains("3 cells"));
}

#[test]
fn a_row_of_sums_is_named_by_its_line() {
    let rows = lines("x,y", 9, |row| format!("{row},{}", 10 + row % 2));
    assert_eq!(values(&rows).unwrap().notices(), []);
    assert_eq!(values(rows.clone() + "\n36,94\n").unwrap().notices(), [Notice::TotalRow(12)]);
    assert_eq!(values(rows.replace("x,y\n", "x,y\n36,94\n")).unwrap().notices(), [Notice::TotalRow(2)]);
}

#[test]
fn the_class_na_is_named_and_can_be_kept() {
    let text = "x,y\n1,EU\nNA,NA\n3,AS\n4,\n";
    let notices = read(&TableReader::for_classes("y"), text).unwrap().notices().to_vec();
    assert_eq!(notices, [Notice::RowsWithoutTarget(2), Notice::MissingClass("NA".into())]);
    assert!(notices[1].to_string().contains("--keep-class"));

    let kept = read(&TableReader::for_classes("y").with_kept_classes(["NA"]), text).unwrap();
    assert_eq!((kept.class_names(), rows_of(kept.features())[1][0]), (vec!["AS", "EU", "NA"], 2.0));
    let test = read(&TableReader::for_table(&kept), "x,y\n1,NA\n").unwrap();
    assert_eq!(test.dataset().unwrap().labels(), [2.0]);
}
