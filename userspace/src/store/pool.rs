//! The threads that wait for the store's disk. A disk that hangs takes these alone, and none that other work needs.

use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;

const MAX_THREADS: usize = 64;

/// Nothing drives this runtime, so `work` must spawn no task.
pub fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    static POOL: LazyLock<Runtime> = LazyLock::new(|| {
        let built = Builder::new_current_thread().max_blocking_threads(MAX_THREADS).thread_name("disk").build();
        built.expect("a runtime without drivers asks nothing of the kernel")
    });
    POOL.spawn_blocking(work)
}
