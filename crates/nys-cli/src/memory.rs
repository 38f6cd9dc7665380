//! This process's memory, where the system tells (Linux).

/// What a machine is taken to have if it does not tell.
const ASSUMED_BYTES: u64 = 64 << 30;

/// The number after `key` in the `file`.
fn number_after(key: &str, file: &str) -> Option<u64> {
    let text = std::fs::read_to_string(file).ok()?;
    text.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?.parse().ok()
}

/// The most that it has held, in bytes.
pub fn peak_memory() -> Option<u64> {
    Some(1024 * number_after("VmHWM:", "/proc/self/status")?)
}

/// The most that it may hold: the machine's memory, or its container's, or its own limit.
pub fn memory_limit() -> u64 {
    let machine =
        number_after("MemTotal:", "/proc/meminfo").map_or(ASSUMED_BYTES, |kibibytes| 1024 * kibibytes);
    let limits = [("", "/sys/fs/cgroup/memory.max"), ("Max address space", "/proc/self/limits")];
    limits.into_iter().filter_map(|(key, file)| number_after(key, file)).fold(machine, u64::min)
}
