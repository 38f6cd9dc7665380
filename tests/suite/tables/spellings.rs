//! One value in two spellings is one value.

use nys_linear::{Notice, TableReader};

use super::{lines, read, rows_of, values};

#[test]
fn new_rows_find_their_categories_and_classes_in_another_spelling() {
    let reader = TableReader::for_classes("y").with_categories(["zone"]);
    let train = read(&reader, "zone,large,y\n11.0,False,True\n012,True,False\n1.5,True,True\n").unwrap();
    let test =
        read(&TableReader::for_table(&train), "zone,large,y\n11,FALSE,TRUE\n12,true,false\n1.50,TRUE,True\n")
            .unwrap();
    assert_eq!((rows_of(test.features()), test.notices()), (rows_of(train.features()), &[][..]));
    assert_eq!(test.dataset().unwrap().labels(), train.dataset().unwrap().labels());
}

#[test]
fn spellings_within_a_column_are_merged_with_a_notice_and_codes_stay_apart() {
    let categories = |cells: &[&str]| {
        let text = lines("zone,y", cells.len(), |row| format!("\"{}\",1", cells[row]));
        let table = read(&TableReader::for_values("y").with_categories(["zone"]), text).unwrap();
        (table.features().columns(), table.notices().to_vec())
    };
    let respelt = Notice::Respelt { column: "zone".into(), spellings: ["11", "11.0"].map(String::from) };
    assert_eq!(categories(&["11", "11.0", "TRUE", "True", "11.00"]), (2, vec![respelt]));
    let codes = ["1", "01", "1,000", "1E0", "12345678901234567890", "12345678901234567891", "a", "A"];
    assert_eq!(categories(&codes), (codes.len(), vec![]));
    assert_eq!(
        read(&TableReader::for_classes("y"), "x,y\n1,True\n2,TRUE\n3,no\n").unwrap().class_names(),
        ["True", "no"]
    );
}

#[test]
fn a_missing_mark_counts_in_any_spelling() {
    let table = read(
        &TableReader::for_values("y").with_missing(["-999"]),
        "x;y\n1;1\n-999,0;2\n\\N;3\n-999;4\n3;5\n7;-999,00\n",
    )
    .unwrap();
    assert_eq!(rows_of(table.features()).concat(), [1.0, 2.0, 2.0, 2.0, 3.0]);
}

#[test]
fn words_that_make_texts_of_numbers_are_named() {
    let words = ["<0.1", "n.d.", "tbd", "err"];
    for rows in [60, 12_000] {
        let cell =
            |row: usize| if row.is_multiple_of(12) { words[row / 12 % 4].into() } else { format!("{row}.5") };
        let table = values(lines("x,level,y", rows, |row| format!("{row},{},1", cell(row)))).unwrap();
        let notice =
            Notice::WordsAmongNumbers { column: "level".into(), words: words.map(String::from).into() };
        assert!(table.notices().contains(&notice), "{:?}", table.notices());
    }
}

#[test]
fn test_rows_of_no_known_class_are_an_error_that_names_both_spellings() {
    let train = read(&TableReader::for_classes("y"), "x,y\n1,<=50K\n2,>50K\n").unwrap();
    let test = read(&TableReader::for_table(&train), "x,y\n1,<=50K.\n2,>50K.\n3,\n").unwrap();
    let error = test.dataset().unwrap_err().to_string();
    assert!(error.contains("\"<=50K.\"") && error.contains("\"<=50K\""), "{error}");
    assert_eq!(test.features().rows(), 3);
}
