//! What each kind of column becomes.

use nys_linear::{Error, Notice, Reason, TableReader};

use super::{lines, read, rows_of, values};

#[test]
fn empty_cells_are_filled_and_counted() {
    let table = values("x,town,y\n1,b,1\n,a,2\nNA,,3\n5,b,4\n9,a,\n#N/A,null,5\n").unwrap();
    let expected = [
        [1.0, 0.0, 0.0, 1.0],
        [3.0, 0.0, 1.0, 0.0],
        [3.0, 1.0, 0.0, 0.0],
        [5.0, 0.0, 0.0, 1.0],
        [3.0, 1.0, 0.0, 0.0],
    ];
    assert_eq!(rows_of(table.features()), expected);
    let filled = |column: &str, cells| Notice::Filled { column: column.into(), cells };
    assert_eq!(table.notices(), [Notice::RowsWithoutTarget(1), filled("x", 3), filled("town", 2)]);
}

#[test]
fn ids_dates_and_empty_or_unnamed_columns_are_left_out_with_a_notice() {
    // The longer table has more ids than a column may have categories.
    for count in [12, 10_050] {
        let row =
            |row: usize| format!("{row},A{row},{}-01-{:02},,{},1", 1000 + row / 28, 1 + row % 28, row % 5);
        let table = values(lines(",id,day,remark,x,y", count, row)).unwrap();
        let left_out = |column: &str, reason| Notice::LeftOut { column: column.into(), reason };
        let expected = [
            left_out("column 1", Reason::Unnamed),
            left_out("id", Reason::AllDifferent),
            left_out("day", Reason::AllDifferent),
            left_out("remark", Reason::Empty),
        ];
        assert_eq!((table.notices(), table.features().columns()), (&expected[..], 1));
    }
}

#[test]
fn a_stray_word_gets_its_line_and_column_and_makes_no_categories() {
    for (count, different, stray) in
        [(3, 3, 0), (40, 2, 17), (2000, 2000, 0), (2000, 2000, 1999), (2000, 5, 900)]
    {
        let cell = |row: usize| if row == stray { "twelve".into() } else { (row % different).to_string() };
        let error = values(lines("y,age", count, |row| format!("1,{}", cell(row)))).unwrap_err();
        let place = format!("table.csv, line {}, column 2 (\"age\"): \"twelve\"", stray + 2);
        assert!(matches!(error, Error::Cell { .. }) && error.to_string().starts_with(&place), "{error}");
    }
}

#[test]
fn the_user_may_ignore_a_column_or_make_it_categories_or_weights() {
    let text = "zip,note,n,x,y\n0150,7,3,2,1\n150,oops,1,6,2\n0150,8,4,,3\n";
    let reader =
        TableReader::for_values("Y").with_ignored(["note"]).with_categories(["zip"]).with_weight_column("n");
    let table = read(&reader, text).unwrap();
    assert_eq!(rows_of(table.features()), [[1.0, 0.0, 2.0], [0.0, 1.0, 6.0], [1.0, 0.0, 3.0]]);
    // The targets' weighted mean is 17/8, and that of their squares 43/8.
    assert!((table.dataset().unwrap().label_variance() - 55.0 / 64.0).abs() < 1e-14);
}

#[test]
fn classes_that_are_numbers_keep_their_values_and_texts_are_numbered() {
    let long = ["3456789012345678901", "3456789012345678902"];
    for (cells, names, labels) in [
        (["yes", " no", "yes"], ["no", "yes"], [1.0, 0.0, 1.0]),
        (["10", "9", "10.0"], ["9", "10"], [10.0, 9.0, 10.0]),
        ([long[1], long[0], long[1]], long, [1.0, 0.0, 1.0]),
    ] {
        let text = lines("x,y", 3, |row| format!("{row},{}", cells[row]));
        let table = read(&TableReader::for_classes("y"), text).unwrap();
        assert_eq!((&table.class_names()[..], table.dataset().unwrap().labels()), (&names[..], &labels[..]));
        assert_eq!(table.label_of(names[1]).unwrap(), labels[0]);
    }
}
