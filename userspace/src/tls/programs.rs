//! Which programs have rejected our certificate, and so are spliced.
//!
//! One executable may trust us on one command line and not on another. A rejection always counts
//! for its command line, and for the whole executable unless that has shown that it can trust us.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const SUSPECTED_FOR: Duration = Duration::from_secs(600);
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(4096).expect("not zero");

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Program {
    uid: u32,
    executable: String,
    /// Commands under `run` are given our certificate, and others are not.
    is_under_run: bool,
    /// A hash of its arguments, or `None` for the executable as a whole.
    arguments: Option<u64>,
}

impl Program {
    /// Without a process that we can see, programs are told apart by the `fingerprint` of their hello.
    pub fn of(process: Option<u32>, uid: u32, is_under_run: bool, fingerprint: u64) -> Self {
        let line = process.and_then(|process| fs::read(format!("/proc/{process}/cmdline")).ok()).unwrap_or_default();
        // The link takes CAP_SYS_PTRACE. Without that, the name that it was called by will do.
        let called = line.split(|byte| *byte == 0).next().filter(|name| !name.is_empty());
        let executable = (process.and_then(|process| fs::read_link(format!("/proc/{process}/exe")).ok()))
            .map(|path| path.display().to_string())
            .or_else(|| called.map(|name| String::from_utf8_lossy(&name[..name.len().min(256)]).into_owned()))
            .unwrap_or_else(|| format!("program {fingerprint:016x}"));
        let mut arguments = DefaultHasher::new();
        for word in line.split(|byte| *byte == 0).filter(|word| !word.windows(3).any(|part| part == b"://")) {
            word.hash(&mut arguments);
        }
        Self { uid, executable, is_under_run, arguments: Some(arguments.finish()) }
    }

    fn as_a_whole(&self) -> Self {
        Self { arguments: None, ..self.clone() }
    }
}

/// A program that is spliced, and the name for which it rejected our certificate.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Spliced {
    pub program: String,
    pub uid: u32,
    pub host: String,
}

#[derive(Default)]
struct Record {
    has_accepted: bool,
    /// Since it last accepted.
    rejections: u32,
    spliced_for: Option<String>,
    /// For an executable that was spliced on suspicion, when it gets another try.
    until: Option<Instant>,
}

impl Record {
    fn spliced_for(&self) -> Option<&String> {
        self.spliced_for.as_ref().filter(|_| self.until.is_none_or(|until| Instant::now() < until))
    }
}

pub struct Programs(Mutex<LruCache<Program, Record>>);

impl Default for Programs {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED)))
    }
}

impl Programs {
    pub fn is_spliced(&self, program: &Program) -> bool {
        let mut records = self.0.lock();
        [program, &program.as_a_whole()]
            .into_iter()
            .any(|key| records.get(key).is_some_and(|record| record.spliced_for().is_some()))
    }

    pub fn accepted(&self, program: &Program) {
        for key in [program.clone(), program.as_a_whole()] {
            self.0.lock().put(key, Record { has_accepted: true, ..Record::default() });
        }
    }

    /// Some programs check the certificate after the handshake, and just hang up. So does one that
    /// had a connection to spare, which is why such a rejection is not `certain`.
    pub fn rejected(&self, program: &Program, host: &str, certain: bool) {
        let mut records = self.0.lock();
        let line = records.get_or_insert_mut(program.clone(), Record::default);
        if line.has_accepted && !certain || line.spliced_for.replace(host.to_owned()).is_some() {
            return;
        }
        tracing::warn!(
            "{} of user {} rejected our certificate for {host}, and is spliced from now on",
            program.executable.escape_debug(),
            program.uid
        );
        let whole = records.get_or_insert_mut(program.as_a_whole(), Record::default);
        whole.rejections += 1;
        if certain && !whole.has_accepted || whole.rejections > 1 {
            whole.spliced_for = Some(host.to_owned());
            whole.until = (!certain).then(|| Instant::now() + SUSPECTED_FOR);
        }
    }

    pub fn forget(&self) {
        self.0.lock().clear();
    }

    /// Those that the user `asker` may know of.
    pub fn spliced(&self, asker: u32) -> Vec<Spliced> {
        let records = self.0.lock();
        let visible = records.iter().filter(|(program, _)| asker == 0 || program.uid == asker);
        let spliced = visible.filter_map(|(program, record)| {
            Some(Spliced { program: program.executable.clone(), uid: program.uid, host: record.spliced_for()?.clone() })
        });
        spliced.collect::<std::collections::BTreeSet<Spliced>>().into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(arguments: u64) -> Program {
        Program { uid: 7, executable: "/bin/a".into(), is_under_run: true, arguments: Some(arguments) }
    }

    #[test]
    fn a_rejection_spreads_to_the_executable_unless_that_has_trusted_us() {
        // Events are a command line and what it did: accept, hang up, or send an alert.
        for (events, spliced) in [
            (&[(1, "alert")][..], [true, true, true]),
            (&[(1, "hang up")], [true, false, false]),
            (&[(1, "hang up"), (2, "hang up")], [true, true, true]),
            (&[(1, "hang up"), (1, "accept"), (1, "hang up")], [false, false, false]),
            (&[(2, "accept"), (1, "alert"), (1, "alert")], [true, false, false]),
            (&[(1, "accept"), (1, "alert"), (2, "alert")], [true, true, true]),
        ] {
            let programs = Programs::default();
            for (arguments, event) in events {
                match *event {
                    "accept" => programs.accepted(&line(*arguments)),
                    event => programs.rejected(&line(*arguments), "a.test", event == "alert"),
                }
            }
            assert_eq!([1, 2, 3].map(|arguments| programs.is_spliced(&line(arguments))), spliced, "{events:?}");
            assert!(!programs.is_spliced(&Program { uid: 8, ..line(1) }) && programs.spliced(8).is_empty());
        }
    }
}
