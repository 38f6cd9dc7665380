//! Downloading a file from Hugging Face.

use std::path::PathBuf;
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use hf_hub::progress::{DownloadEvent, Progress, ProgressEvent, ProgressHandler};
use hf_hub::{HFClientSync, HFResult};

use crate::waiting::{News, wait};

/// How long a server may be silent, unless `HF_HUB_DOWNLOAD_TIMEOUT` says.
const PATIENCE: Duration = Duration::from_secs(30);

struct Reporter(Sender<News<HFResult<PathBuf>>>);

impl ProgressHandler for Reporter {
    fn on_progress(&self, event: &ProgressEvent) {
        let bytes = match event {
            ProgressEvent::Download(DownloadEvent::Progress { files }) => {
                files.last().map(|file| (file.bytes_completed, file.total_bytes))
            }
            ProgressEvent::Download(DownloadEvent::AggregateProgress {
                bytes_completed,
                total_bytes,
                ..
            }) => Some((*bytes_completed, *total_bytes)),
            _ => None,
        };
        if let Some((done, total)) = bytes {
            // Nobody listens once the download was given up.
            let _ = self.0.send(News::Bytes(done, total));
        }
    }
}

/// The path of the `file` in the cache, or why it cannot be had.
pub(crate) fn fetch(
    owner: &str,
    name: &str,
    file: &str,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<PathBuf, String> {
    let model = HFClientSync::new().map_err(|cause| cause.to_string())?.model(owner, name);
    if let Ok(cached) = model.download_file().filename(file).local_files_only(true).send() {
        return Ok(cached);
    }
    let offline = std::env::var("HF_HUB_OFFLINE").unwrap_or_default().to_lowercase();
    if ["1", "true", "yes", "on"].contains(&&offline[..]) {
        return Err("it is not in the cache, and HF_HUB_OFFLINE is set".into());
    }
    let seconds = std::env::var("HF_HUB_DOWNLOAD_TIMEOUT").ok().and_then(|seconds| seconds.parse().ok());
    let patience = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).unwrap_or(PATIENCE);

    // The client has no time limit of its own. So it runs on a thread that can be left behind.
    let ((sender, news), file) = (channel(), file.to_owned());
    std::thread::spawn(move || {
        let reporter = Progress::new(Reporter(sender.clone()));
        sender.send(News::Done(model.download_file().filename(file).progress(reporter).send()))
    });
    let silence = || format!("nothing came for {patience:?}, which HF_HUB_DOWNLOAD_TIMEOUT can raise");
    wait(&news, patience, progress).ok_or_else(silence)?.map_err(|cause| cause.to_string())
}
