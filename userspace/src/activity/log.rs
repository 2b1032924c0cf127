//! The access log: a line of JSON for each request. A slow or full disk loses lines, and holds up no traffic.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Duration;

use parking_lot::Mutex;

use super::Record;
use crate::metrics::Counter;

const MAX_WAITING: usize = 16_384;
/// Lines are gathered for this long, so that a request need not wake the thread.
const GATHER_FOR: Duration = Duration::from_millis(20);
const FINISH_TIMEOUT: Duration = Duration::from_secs(1);

/// Dropping it writes what is waiting.
pub struct AccessLog {
    writer: Arc<Writer>,
    records: Option<SyncSender<Record>>,
    /// Closes when the thread ends.
    ended: Mutex<Receiver<()>>,
}

struct Writer {
    path: PathBuf,
    failure: Mutex<Option<String>>,
    lost: Arc<Counter>,
}

impl AccessLog {
    pub fn open(path: &Path, lost: &Arc<Counter>) -> Self {
        let writer = Arc::new(Writer { path: path.into(), failure: Mutex::default(), lost: lost.clone() });
        let (records, queue) = sync_channel(MAX_WAITING);
        let (ending, ended) = sync_channel(0);
        let writing = writer.clone();
        let spawned = std::thread::Builder::new().name("access log".into()).spawn(move || {
            writing.run(&queue);
            drop(ending);
        });
        if let Some(error) = spawned.err() {
            writer.fail(&error);
        }
        Self { writer, records: Some(records), ended: ended.into() }
    }

    pub fn path(&self) -> &Path {
        &self.writer.path
    }

    pub fn failure(&self) -> Option<String> {
        self.writer.failure.lock().clone()
    }

    pub fn write(&self, record: Record) {
        if self.records.as_ref().is_none_or(|records| records.try_send(record).is_err()) {
            self.writer.lost.add(1);
        }
    }
}

impl Drop for AccessLog {
    fn drop(&mut self) {
        self.records = None;
        let _ = self.ended.get_mut().recv_timeout(FINISH_TIMEOUT);
    }
}

impl Writer {
    fn run(&self, queue: &Receiver<Record>) {
        let mut file = None::<File>;
        let mut records = Vec::<Record>::new();
        loop {
            let line = |record: &Record| serde_json::to_string(&record.entry()).unwrap_or_default() + "\n";
            match self.append(&mut file, &records.iter().map(line).collect::<String>()) {
                Ok(()) => *self.failure.lock() = None,
                Err(error) => {
                    self.lost.add(records.len() as u64);
                    self.fail(&error);
                }
            }
            let Ok(first) = queue.recv() else { return };
            std::thread::sleep(GATHER_FOR);
            records = [first].into_iter().chain(queue.try_iter().take(MAX_WAITING)).collect();
        }
    }

    /// A file that has been rotated away is left for a new one.
    fn append(&self, open: &mut Option<File>, lines: &str) -> io::Result<()> {
        let identity = |found: io::Result<fs::Metadata>| found.ok().map(|found| (found.dev(), found.ino()));
        let mut file = match open.take().filter(|file| identity(file.metadata()) == identity(self.path.metadata())) {
            Some(file) => file,
            None => {
                DirBuilder::new().mode(0o750).recursive(true).create(self.path.parent().unwrap_or(&self.path))?;
                File::options().append(true).create(true).mode(0o600).open(&self.path)?
            }
        };
        let len = file.metadata()?.len();
        // Half a line would spoil the next one too.
        file.write_all(lines.as_bytes()).inspect_err(|_| drop(file.set_len(len)))?;
        *open = Some(file);
        Ok(())
    }

    fn fail(&self, error: &io::Error) {
        let failure =
            format!("cannot write the access log {}: {error}; mend that, or change log.access", self.path.display());
        if self.failure.lock().replace(failure.clone()).is_none() {
            tracing::warn!("{failure}");
        }
    }
}
