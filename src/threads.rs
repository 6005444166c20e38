//! The threads of the parallel loops. A forked process, as Python's pools make, has none of its parent's.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use rayon::{ThreadPool, ThreadPoolBuilder};

/// Runs `work`, whose parallel loops then use threads that this process has.
pub(crate) fn parallel<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    match pool_after_fork() {
        Some(pool) => pool.install(work),
        None => work(),
    }
}

/// `None` in the process that first came here, which uses rayon's own pool.
fn pool_after_fork() -> Option<Arc<ThreadPool>> {
    static FIRST_PROCESS: OnceLock<u32> = OnceLock::new();
    static POOL: Mutex<Option<(u32, Arc<ThreadPool>)>> = Mutex::new(None);
    let process = std::process::id();
    if *FIRST_PROCESS.get_or_init(|| process) == process {
        return None;
    }
    let mut known = POOL.lock().unwrap_or_else(PoisonError::into_inner);
    if known.as_ref().is_none_or(|(owner, _)| *owner != process) {
        let pool = Arc::new(ThreadPoolBuilder::new().build().ok()?);
        // Dropping the parent's pool would wake threads that are not there.
        std::mem::forget(known.replace((process, pool)));
    }
    known.as_ref().map(|(_, pool)| pool.clone())
}

/// How many threads a parallel loop has.
pub(crate) fn count() -> usize {
    pool_after_fork().map_or_else(rayon::current_num_threads, |pool| pool.current_num_threads())
}

/// Does `work` on each of `items`, on this thread and a few of its own. Unlike a parallel loop, it takes up no other
/// job while it waits, so the caller may hold a lock.
pub(crate) fn share<T>(items: impl Iterator<Item = T> + Send, work: impl Fn(T) + Sync) {
    const MOST_THREADS: usize = 4;
    let queue = Mutex::new(items);
    let drain = || std::iter::from_fn(|| queue.lock().ok()?.next()).for_each(&work);
    std::thread::scope(|scope| {
        (1..count().min(MOST_THREADS)).for_each(|_| _ = scope.spawn(drain));
        drain();
    });
}

/// What `work` gives for each of two items, side by side if there is a thread to spare.
pub(crate) fn both<T: Send, R: Send>([first, second]: [T; 2], work: impl Fn(T) -> R + Sync) -> [R; 2] {
    if count() == 1 {
        return [first, second].map(work);
    }
    std::thread::scope(|scope| {
        let other = scope.spawn(|| work(second));
        [work(first), other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))]
    })
}
