//! Progress bars, summaries and result files.

use std::ffi::OsStr;
use std::io::{ErrorKind, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use nys_core::internal::files::Destination;
use nys_linear::{Dataset, LinearModel};

/// Prints a line on standard error, as [`print_message`] does.
#[macro_export]
macro_rules! say {
    ($($format:tt)*) => {
        $crate::output::print_message(&format!($($format)*))
    };
}
pub use say;

/// Prints `text` on standard error, with nothing in it that steers a terminal. If nobody reads it, the work goes on.
pub fn print_message(text: &str) {
    let lines: Vec<String> = text.lines().map(escaped).collect();
    let _ = writeln!(std::io::stderr(), "{}", lines.join("\n"));
}

/// The exit code for a command's `result`, whose error it prints.
pub fn exit_code(result: Result<()>) -> ExitCode {
    result.inspect_err(|error| say!("error: {error:#}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// `text` with escapes for the characters that break a line, or steer a terminal or the direction of writing.
fn escaped(text: &str) -> String {
    let steers = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(|c| if steers(c) { c.escape_default().to_string() } else { c.into() }).collect()
}

/// A file's name or path as one line of text. No two come out the same.
pub fn shown(name: impl AsRef<OsStr>) -> String {
    let backslash = if std::path::is_separator('\\') { "\\" } else { "\\\\" };
    let chunks = name.as_ref().as_encoded_bytes().utf8_chunks();
    chunks
        .map(|chunk| {
            escaped(&chunk.valid().replace('\\', backslash)) + &chunk.invalid().escape_ascii().to_string()
        })
        .collect()
}

/// Takes a closed pipe for success: a reader such as `head` has seen enough.
pub fn unless_closed(result: std::io::Result<()>) -> std::io::Result<()> {
    result.or_else(|error| if error.kind() == ErrorKind::BrokenPipe { Ok(()) } else { Err(error) })
}

/// Prints `text` and a line feed on standard output.
pub fn print_line(text: impl std::fmt::Display) -> Result<()> {
    Ok(unless_closed(writeln!(std::io::stdout().lock(), "{text}"))?)
}

/// A bar on standard error, shown only on a terminal.
pub fn progress_bar(length: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{elapsed:>4} {bar:30} {pos}/{len} {msg}");
    ProgressBar::new(length as u64).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// Prints `summary` on standard output: as one JSON object, or as one line for each key or item of a list.
pub fn print_summary(summary: &serde_json::Value, json: bool) -> Result<()> {
    if json {
        return print_line(summary);
    }
    for (key, value) in summary.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null()) {
        for item in value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice) {
            print_line(format!(
                "{key:<20} {}",
                item.as_str().map_or_else(|| item.to_string(), String::from)
            ))?;
        }
    }
    Ok(())
}

/// Replaces the file at `path` whole, or not at all. A symbolic link, a pipe or a device is written through.
pub fn write_file(path: &Path, contents: impl FnOnce(&mut dyn Write) -> std::io::Result<()>) -> Result<()> {
    let written = Destination::of(path).and_then(|destination| destination.write(contents));
    written.with_context(|| format!("cannot write {}", path.display()))
}

/// Names on standard error the labels of `data` that `model` cannot predict.
pub fn warn_of_unseen_labels(model: &LinearModel, data: &Dataset) {
    const MOST_NAMED: usize = 10;
    let unseen = model.unseen_labels(data);
    if !unseen.is_empty() {
        let named: Vec<String> = unseen.iter().take(MOST_NAMED).map(f64::to_string).collect();
        let more = if unseen.len() > MOST_NAMED { " and more" } else { "" };
        say!("warning: no training row has the label {}{more}; such rows count as errors", named.join(", "));
    }
}

/// Names on standard error the classes, each with its `counts` of samples to train on and to test on.
pub fn say_classes(names: &[String], counts: &[[usize; 2]]) {
    const MOST_NAMED: usize = 20;
    let named = names
        .iter()
        .zip(counts)
        .take(MOST_NAMED)
        .map(|(name, [train, test])| format!("{name} ({train} + {test})"));
    let more = if names.len() > MOST_NAMED { ", ..." } else { "" };
    say!("{} classes: {}{more}", names.len(), named.collect::<Vec<_>>().join(", "));
}

/// The name that an option's value has on the command line.
pub fn name(value: &impl clap::ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_string()).unwrap_or_default()
}

/// The middle value, or NaN if there is none.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}
