//! How many more connections we can take. Past that, the kernel lets them go direct.

use std::fs;

use crate::syscall::descriptor_limit;

/// For the control socket, the store and name lookups.
const SPARE_DESCRIPTORS: usize = 16;

/// The most flows that can be open at once, when `flows` are.
pub fn most_flows(flows: usize) -> usize {
    let limit = descriptor_limit();
    // Since Linux 6.2, the folder's size is the number of its entries.
    let open = fs::metadata("/proc/self/fd").ok().map(|folder| folder.len() as usize).filter(|open| *open > 0);
    let open = open.or_else(|| Some(fs::read_dir("/proc/self/fd").ok()?.count())).unwrap_or(limit);
    let ports = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").unwrap_or_default();
    let ports: Vec<usize> = ports.split_whitespace().flat_map(str::parse).collect();
    within(limit, open.saturating_sub(2 * flows), if let [first, last] = ports[..] { last - first } else { 0 })
}

/// A flow takes two descriptors, and an eighth of them is left for pipes. Each also takes one of the
/// local ports from which our listener can be reached, where a direct one could share its port.
fn within(limit: usize, others: usize, ports: usize) -> usize {
    ((limit - limit / 8).saturating_sub(others + SPARE_DESCRIPTORS) / 2).min(ports / 4 * 3)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn descriptors_and_ports_each_set_a_bound() {
        assert_eq!(
            [within(1024, 80, 28_000), within(1024, 1000, 28_000), within(1 << 19, 80, 28_000)],
            [400, 0, 21_000]
        );
    }
}
