//! Running the crate's `PROGRAM`, and data for it.

use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;

pub fn command(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(crate::PROGRAM);
    command.current_dir(folder).args(arguments.split(' ')).env_remove("NYS_DATA");
    command
}

pub fn run(folder: &Path, arguments: &str) -> Output {
    command(folder, arguments).output().unwrap()
}

/// The one JSON object of a successful run.
pub fn json(folder: &Path, arguments: &str) -> Value {
    let output = run(folder, &format!("{arguments} --json"));
    assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

pub fn number(summary: &Value, key: &str) -> f64 {
    summary[key].as_f64().unwrap_or_else(|| panic!("{key} in {summary}"))
}

/// A folder with a LIBSVM file, a text, and IDX images whose class is the brighter half.
pub fn data() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, bytes: &[u8]| std::fs::write(folder.path().join(name), bytes).unwrap();
    let row = |i: i32| format!("{} 1:{} 3:{}\n", i32::from(i % 7 + i % 3 > 4), i % 7 - 3, 100 * (i % 5));
    write("rows", (0..200).map(row).collect::<String>().as_bytes());
    write("text", "to be or not to be, ".repeat(200).as_bytes());
    let header = |words: &[u32]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<u8>>();
    let pixel = |at: usize| {
        (at * 37 % 90 + if (at % 64 < 32) == (at / 64).is_multiple_of(2) { 150 } else { 0 }) as u8
    };
    for split in ["train", "t10k"] {
        write(
            &format!("{split}-images-idx3-ubyte"),
            &[header(&[0x803, 64, 8, 8]), (0..64 * 64).map(pixel).collect()].concat(),
        );
        write(
            &format!("{split}-labels-idx1-ubyte"),
            &[header(&[0x801, 64]), (0..64).map(|i| i % 2).collect()].concat(),
        );
    }
    folder
}

/// The message of a run that fails with no panic, and prints no result.
pub fn failure(folder: &Path, arguments: &str) -> String {
    let output = run(folder, arguments);
    let message = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.code() == Some(1) && output.stdout.is_empty(), "{arguments}: {message}");
    message
}
