//! Giving back the memory of inodes that the kernel has forgotten.

use std::sync::LazyLock;

use cpfs_net::runtime::monitor::gauges;
use prometheus::IntGaugeVec;

/// Fewer inodes than this are not worth a pass over the heap.
const FEWEST_FREED: usize = 2048;

static INODES: LazyLock<IntGaugeVec> =
    LazyLock::new(|| gauges("cpfs_mount_inodes", "Inodes that the mount holds in memory.", &[]));

/// The recent history of the number of inodes that the client holds.
#[derive(Default)]
pub struct InodeMemory {
    /// The most inodes held since memory was last given back.
    peak: usize,
    /// The number at the last tick.
    last: usize,
}

impl InodeMemory {
    /// Trims the heap once the number has fallen and come to rest. It is called a few times a second.
    pub fn tick(&mut self, held: usize) {
        INODES.with_label_values::<&str>(&[]).set(held as i64);
        self.peak = self.peak.max(held);
        // While the number falls there is more to come, and while it rises the memory is being used again.
        let is_steady = self.last.abs_diff(held) < FEWEST_FREED / 16;
        self.last = held;
        if is_steady && self.peak - held >= FEWEST_FREED {
            self.peak = held;
            // The client's tables shrink within half a second.
            tokio::spawn(async {
                tokio::time::sleep(std::time::Duration::from_secs(1)).await;
                tokio::task::spawn_blocking(trim_heap);
            });
        }
    }
}

/// By itself, glibc gives back only what is free at the end of a heap.
fn trim_heap() {
    #[cfg(target_env = "gnu")]
    #[allow(unsafe_code)]
    // SAFETY: It takes no pointer, and locks each heap that it works on.
    unsafe {
        libc::malloc_trim(0);
    }
}
