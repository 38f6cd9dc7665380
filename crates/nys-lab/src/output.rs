//! Progress bars, summaries and result files.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};

/// A bar on standard error, shown only on a terminal.
pub fn progress_bar(length: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{elapsed:>4} {bar:30} {pos}/{len} {msg}");
    ProgressBar::new(length as u64).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// Prints `summary` on standard output: as one JSON object, or as one line for each key.
pub fn print_summary(summary: &serde_json::Value, json: bool) -> Result<()> {
    let mut out = std::io::stdout().lock();
    if json {
        return Ok(writeln!(out, "{summary}")?);
    }
    for (key, value) in summary.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null()) {
        writeln!(out, "{key:<20} {}", value.as_str().map_or_else(|| value.to_string(), String::from))?;
    }
    Ok(())
}

/// Replaces the file at `path` whole, or not at all.
pub fn write_atomically(path: &Path, contents: &[u8]) -> Result<()> {
    let write = || -> Result<()> {
        let (scratch, mut file) = burn_pack::AtomicFile::create(path)?;
        file.write_all(contents)?;
        file.sync_all()?;
        drop(file);
        Ok(scratch.commit()?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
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
