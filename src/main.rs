//! The `bfr` program.

/// The solvers allocate and free vectors of many megabytes. The system's allocator hands those back to
/// the kernel each time and pays for fresh pages; this one reuses them.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    bfr::run_command_line()
}
