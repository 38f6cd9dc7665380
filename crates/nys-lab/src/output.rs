//! Progress bars, summaries and result files.

use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use nys_core::internal::files::Destination;
use nys_linear::{Dataset, LinearModel};

/// Prints a line on standard error. If nobody reads that any more, the work goes on.
macro_rules! say {
    ($($format:tt)*) => {{
        let _ = std::io::Write::write_fmt(&mut std::io::stderr(), format_args!("{}\n", format_args!($($format)*)));
    }};
}
pub(crate) use say;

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

/// The most memory that this process has held, in bytes, where the system tells (Linux).
pub fn peak_memory() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(1024 * line.split_whitespace().next()?.parse::<u64>().ok()?)
}
