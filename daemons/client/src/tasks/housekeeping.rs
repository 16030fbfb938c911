//! What the client does as time passes, in ten *rounds* a second.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::data::{flush, quota};
use crate::mount::Mount;

const INTERVAL: Duration = Duration::from_millis(100);

pub async fn keep_house(mount: Arc<Mount>) {
    let mut were_leased = BTreeSet::new();
    loop {
        tokio::time::sleep(INTERVAL).await;
        let mut state = mount.state();
        // Names and attributes expire in the kernel with the session's lease, but pages have no lifetime.
        let are_leased: BTreeSet<_> = state.sessions.leased_shards().collect();
        for &shard in were_leased.difference(&are_leased) {
            tracing::warn!(shard, "the session's lease has lapsed; calls wait until it is renewed");
            for inode in state.cache.inodes_on(shard) {
                state.doubt_data(inode);
            }
        }
        were_leased = are_leased;
        state.evictions.prune(Instant::now());
        state.forget_new_files();
        state.log.mend();
        state.evict_unleased_pages();
        state.prune_prefetched();
        state.shed_inodes(mount.options.buffer_bytes);
        state.send_forgotten();
        state.tick_deferred();
        flush::tick(&mount, &mut state);
        quota::return_surplus(&mount, &mut state);
    }
}
