//! `cpfs shards`.

use anyhow::Result;
use clap::Args;
use cpfs_net::admin::Admin;
use cpfs_proto::{ShardAddresses, ShardList};

use crate::output;

// The arguments of `cpfs shards`.
#[derive(Args)]
pub struct Command {
    /// The --peers of shard 1, then those of shard 2, and so on. With shard 0 they must number a power of two
    #[arg(required = true, value_name = "HOST:PORT,...")]
    peers: Vec<String>,
}

impl Command {
    pub async fn run(self, admin: &Admin) -> Result<()> {
        let shard =
            |peers: &String| ShardAddresses { addresses: peers.split(',').map(str::to_owned).collect() };
        admin.set_shards(ShardList { shards: self.peers.iter().map(shard).collect() }).await?;
        output::print(&format!(
            "there will be {} shards once all have answered; see `cpfs status`",
            self.peers.len() + 1
        ))
    }
}
