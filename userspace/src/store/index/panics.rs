//! redb trusts its file, and can panic on one that was changed behind its back.
//!
//! Such a panic is caught. A second one while it unwinds ends the process all the same, so a file is written first,
//! which has the next start check the whole index.

use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::sync::{Arc, Once};

thread_local! {
    static MARK: RefCell<Option<Arc<Path>>> = const { RefCell::new(None) };
}

/// `None` if `work` has panicked, and then the file `mark` exists.
pub fn caught<T>(mark: &Arc<Path>, work: impl FnOnce() -> T) -> Option<T> {
    static HOOKED: Once = Once::new();
    HOOKED.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| match MARK.try_with(|mark| mark.borrow().clone()) {
            Ok(Some(mark)) => {
                let _ = std::fs::write(mark, "");
                tracing::warn!("the index cannot be read: {}", info.payload_as_str().unwrap_or_default());
            }
            _ => usual(info),
        }));
    });
    let outer = MARK.replace(Some(mark.clone()));
    let done = panic::catch_unwind(AssertUnwindSafe(work));
    MARK.set(outer);
    done.ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mark_is_there_before_anything_unwinds() {
        struct Witness<'a>(&'a Path, &'a mut bool);
        impl Drop for Witness<'_> {
            fn drop(&mut self) {
                *self.1 = self.0.exists();
            }
        }
        let folder = tempfile::tempdir().unwrap();
        let mut was_there = false;
        let mark: Arc<Path> = folder.path().join("mark").into();
        assert!(caught(&mark, || 1) == Some(1) && !mark.exists());
        let done = caught(&mark, || {
            let _witness = Witness(&mark, &mut was_there);
            panic!("damage");
        });
        assert!(done.is_none() && was_there);
    }
}
