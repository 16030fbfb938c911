//! What a mount does as time passes.

use std::sync::Arc;
use std::time::Duration;

use cpfs_client::Client;

use super::memory::InodeMemory;
use crate::calls::{BackgroundLimit, WaitingCalls};
use crate::mount_point;
use crate::options::Options;

const INTERVAL: Duration = Duration::from_millis(200);

/// Ticks for as long as the mount is served.
pub async fn run(options: Options, client: Arc<Client>, waiting: Arc<WaitingCalls>) {
    let device = mount_point::device(&options.path);
    let mut limit = device.map(|device| BackgroundLimit::new(device.minor, options.buffer_bytes));
    let mut memory = InodeMemory::default();
    // Only the adapter and its calls have other references.
    while Arc::strong_count(&waiting) > 1 {
        waiting.release_killed();
        if let Ok(limit) = &mut limit {
            limit.tick(&waiting);
        }
        memory.tick(client.held_inodes());
        tokio::time::sleep(INTERVAL).await;
    }
}
