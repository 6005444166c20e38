//! The `tilio` command. Exit status: 0 done, 1 refused or failed, 2 bad usage, 3 lost (with `--strict`).

use std::process::ExitCode;

/// Makes glibc's allocator grow its heaps in large steps. The local map grows in many small ones, and a
/// system call for each costs about a tenth of a run without the occupancy map. All threads share one heap:
/// tiles are made on one thread after another, and a heap for each takes half as much memory again.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code)]
fn tune_allocator() {
    use std::ffi::c_int;
    const M_TRIM_THRESHOLD: c_int = -1;
    const M_TOP_PAD: c_int = -2;
    const M_MMAP_THRESHOLD: c_int = -3;
    const M_ARENA_MAX: c_int = -8;
    unsafe extern "C" {
        fn mallopt(parameter: c_int, value: c_int) -> c_int;
    }
    for (parameter, value) in
        [(M_TRIM_THRESHOLD, 32 << 20), (M_TOP_PAD, 8 << 20), (M_MMAP_THRESHOLD, 16 << 20), (M_ARENA_MAX, 1)]
    {
        // SAFETY: this is the signature in `malloc.h`, no pointer is passed, and no other thread runs yet.
        unsafe { mallopt(parameter, value) };
    }
}

fn main() -> ExitCode {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    tune_allocator();
    let launcher = std::env::current_exe().map_or("tilio".into(), Into::into);
    tilio::cli::main(vec![launcher], std::env::args_os().skip(1).collect()).into()
}
