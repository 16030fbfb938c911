//! Dropping the redo records that were settled, or whose files were removed, while this server was out.

use std::sync::Arc;
use std::time::Duration;

use super::shared::{SharedServer, Stopped};
use crate::storage::Loaded;

const PAUSE: Duration = Duration::from_secs(2);

/// Runs for one epoch.
pub async fn sweep_records(server: Arc<SharedServer>) -> Result<(), Stopped> {
    loop {
        tokio::time::sleep(PAUSE).await;
        for inode in server.with(|server| server.replication().redo.inodes())? {
            server.unblock(&mut Loaded::default(), |server| server.sweep_records(inode)).await?;
        }
    }
}
