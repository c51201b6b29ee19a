//! The memory that this process may use: the machine's, or less under a container, a batch job or `ulimit`.

use std::fs::read_to_string;
use std::path::Path;

use sysinfo::System;

/// A number of bytes, and what sets it.
pub type Limit = (f64, &'static str);

/// The address space that the program, its allocator and each thread reserve without using it.
const RESERVED_BYTES: f64 = 100e6;
const THREAD_BYTES: f64 = 20e6;

fn of_machine() -> Option<f64> {
    let mut system = System::new().ok()?;
    system.refresh_memory();
    Some(system.total_memory() as f64).filter(|&bytes| bytes > 0.0)
}

/// The least limit of the process's control groups and of those above them. `groups` is `/proc/self/cgroup`.
fn of_groups(groups: &str, root: &Path) -> Option<f64> {
    let limit = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (mount, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (root.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        let read =
            |folder: &Path| read_to_string(mount.join(folder).join(file)).ok()?.trim().parse::<f64>().ok();
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(read).reduce(f64::min)
    };
    groups.lines().filter_map(limit).reduce(f64::min)
}

/// The soft limit on the address space or the data. `limits` is `/proc/self/limits`.
fn of_process(limits: &str) -> Option<f64> {
    let limit = |line: &str| {
        let rest = line.strip_prefix("Max address space").or(line.strip_prefix("Max data size"))?;
        rest.split_whitespace().next()?.parse::<f64>().ok()
    };
    limits.lines().filter_map(limit).reduce(f64::min)
}

/// The tightest limit, if any is known.
pub fn tightest() -> Option<Limit> {
    let own = |name: &str| read_to_string(Path::new("/proc/self").join(name)).unwrap_or_default();
    let reserved = RESERVED_BYTES + THREAD_BYTES * rayon::current_num_threads() as f64;
    let ranks = crate::ranks::launch::neighbours().on_machine;
    let shared = |bytes: Option<f64>, [alone, among_ranks]: [&'static str; 2]| {
        (bytes.map(|bytes| bytes / ranks as f64), if ranks == 1 { alone } else { among_ranks })
    };
    let limits = [
        shared(of_machine(), ["this machine has", "each of the ranks that share this machine has"]),
        shared(
            of_groups(&own("cgroup"), Path::new("/sys/fs/cgroup")),
            ["this job or container is limited to", "each of the ranks that share this job's limit has"],
        ),
        (of_process(&own("limits")).map(|bytes| (bytes - reserved).max(0.0)), "`ulimit` leaves"),
    ];
    limits.into_iter().filter_map(|(bytes, source)| Some((bytes?, source))).min_by(|a, b| a.0.total_cmp(&b.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_jobs_limit_is_found_above_its_task() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("slurm/job_7/memory.max", "4000\n"),
            ("slurm/job_7/task/memory.max", "max\n"),
            ("slurm/job_8/memory.max", "1\n"),
            ("memory/memory.limit_in_bytes", "9223372036854771712\n"),
            ("memory/job_7/memory.limit_in_bytes", "3000\n"),
        ] {
            let path = root.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        assert_eq!(of_groups("0::/slurm/job_7/task\n", root.path()), Some(4000.0));
        assert_eq!(of_groups("5:cpu:/other\n4:memory:/job_7/step\n", root.path()), Some(3000.0));
        assert_eq!(of_groups("0::/\n", root.path()), None);
    }
}
