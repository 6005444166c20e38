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

/// A pool, and the process whose threads it has.
type OwnedPool = Mutex<Option<(u32, Arc<ThreadPool>)>>;

/// The `known` pool, or a new one of this many `threads` if that is not this process's. 0 is one for each core.
fn pool_of_this_process(known: &OwnedPool, threads: usize) -> Option<Arc<ThreadPool>> {
    let process = std::process::id();
    let mut known = known.lock().unwrap_or_else(PoisonError::into_inner);
    if known.as_ref().is_none_or(|(owner, _)| *owner != process) {
        let pool = Arc::new(ThreadPoolBuilder::new().num_threads(threads).build().ok()?);
        // Dropping the parent's pool would wake threads that are not there.
        std::mem::forget(known.replace((process, pool)));
    }
    known.as_ref().map(|(_, pool)| pool.clone())
}

/// `None` in the process that first came here, which uses rayon's own pool.
fn pool_after_fork() -> Option<Arc<ThreadPool>> {
    static FIRST_PROCESS: OnceLock<u32> = OnceLock::new();
    static POOL: OwnedPool = Mutex::new(None);
    let is_forked = *FIRST_PROCESS.get_or_init(std::process::id) != std::process::id();
    is_forked.then(|| pool_of_this_process(&POOL, 0)).flatten()
}

/// How many threads a parallel loop has.
pub(crate) fn count() -> usize {
    pool_after_fork().map_or_else(rayon::current_num_threads, |pool| pool.current_num_threads())
}

/// What `work` gives for each of `items`, in their order. This thread shares the work with a pool that runs nothing
/// else. So, unlike with a parallel loop, the caller may hold a lock.
pub(crate) fn share<T: Send, R: Send>(
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> R + Sync,
) -> Vec<R> {
    static HELPERS: OwnedPool = Mutex::new(None);
    let items = Vec::from_iter(items);
    let helpers = count().min(items.len()).saturating_sub(1);
    // One of rayon's threads would take up other jobs while it waits.
    let may_wait = helpers > 0 && rayon::current_thread_index().is_none();
    let Some(pool) = may_wait.then(|| pool_of_this_process(&HELPERS, count() - 1)).flatten() else {
        return items.into_iter().map(work).collect();
    };
    let mut results = Vec::from_iter(items.iter().map(|_| None));
    let queue = Mutex::new(items.into_iter().zip(&mut results));
    let drain = || {
        for (item, result) in std::iter::from_fn(|| queue.lock().ok()?.next()) {
            *result = Some(work(item));
        }
    };
    pool.in_place_scope(|scope| {
        (0..helpers).for_each(|_| scope.spawn(|_| drain()));
        drain();
    });
    drop(queue);
    results.into_iter().flatten().collect()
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

#[cfg(test)]
mod tests {
    use rayon::prelude::*;

    use super::*;

    #[test]
    fn shared_work_keeps_its_order_even_under_a_lock_that_a_parallel_loop_waits_for() {
        let lock = Mutex::new(());
        let squares = || {
            let _held = lock.lock().unwrap();
            assert_eq!(share(0..100, |x| x * x), Vec::from_iter((0..100).map(|x| x * x)));
        };
        std::thread::scope(|scope| {
            scope.spawn(|| (0..50).for_each(|_| squares()));
            (0..50).into_par_iter().for_each(|_| squares());
        });
    }
}
