//! What the active server does with other shards' active servers.
//!
//! It asks itself in the same way as it asks them, so one shard is no special case.

mod addressing;
mod answers;
mod capture;
mod driver;
mod exchange;
mod plan;
mod splitter;
mod tasks;

use std::collections::BTreeMap;
use std::time::Duration;

use cpfs_net::{GRPC_MESSAGE_BYTES, MetaEndpoints};
use cpfs_proto::shards_client::ShardsClient;
use cpfs_proto::{Inode, ShardAnswer, ShardQuestion, ShardTask, TaskEvent, shard_question, shard_task};
use futures::TryStreamExt;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::watch;
use tonic::transport::Channel;

pub use self::answers::answer;
use self::capture::Captures;
pub use self::capture::capture_all;
pub use self::driver::{drive, remove_group};
pub use self::exchange::{census, run};
pub use self::plan::transact;
pub use self::splitter::split;
pub use self::tasks::{Emitter, start_task};
use crate::failure::Failure;
use crate::leader::context::LeaderContext;

/// Long enough to wait out an election.
const PATIENCE: Duration = Duration::from_secs(4);
const PAUSE: Duration = Duration::from_millis(100);

pub type Events = BoxStream<'static, Result<TaskEvent, Failure>>;

#[derive(Default)]
pub struct Siblings {
    endpoints: Mutex<BTreeMap<u32, (Vec<String>, MetaEndpoints)>>,
    captures: Captures,
    /// Changed when the other shards should hear some news.
    pub news: watch::Sender<()>,
}

fn client(channel: Channel) -> ShardsClient<Channel> {
    ShardsClient::new(channel).max_decoding_message_size(GRPC_MESSAGE_BYTES)
}

impl LeaderContext {
    pub fn shard(&self) -> u32 {
        self.active.store.shard.into()
    }

    pub fn shard_count(&self) -> Result<u32, Failure> {
        self.active.with(|coordinator| coordinator.shard_count())
    }

    pub async fn ask(&self, shard: u32, question: shard_question::Kind) -> Result<ShardAnswer, Failure> {
        if shard == self.shard() {
            return self.ask_self(question).await;
        }
        let question = ShardQuestion { to: Some(self.addressee(shard)?), kind: Some(question) };
        let ask = |channel| {
            let question = question.clone();
            async move { client(channel).ask(question).await }
        };
        Ok(self.endpoints(shard)?.call(PATIENCE, ask).await?.into_inner())
    }

    /// Boxed, since an answer may take further questions.
    fn ask_self(&self, question: shard_question::Kind) -> BoxFuture<'_, Result<ShardAnswer, Failure>> {
        answer(self, question).boxed()
    }

    /// The record of an inode, or of a directory's partition, on some shard.
    pub async fn inode_on(&self, shard: u32, number: u64) -> Result<Option<Inode>, Failure> {
        if shard == self.shard() {
            return self.inode(number);
        }
        Ok(self.ask(shard, shard_question::Kind::GetInode(number)).await?.inode)
    }

    /// The events end with an error unless the task has finished.
    pub async fn run_on(&self, shard: u32, task: shard_task::Kind) -> Result<Events, Failure> {
        let version = self.active.store.rows.read().cluster()?.version;
        let task = ShardTask { to: Some(self.addressee(shard)?), version, kind: Some(task) };
        let events = if shard == self.shard() {
            start_task(self.clone(), task)
        } else {
            let run = |channel| {
                let task = task.clone();
                async move { client(channel).run(task).await }
            };
            self.endpoints(shard)?.call(PATIENCE, run).await?.into_inner().err_into().boxed()
        };
        let next = move |events: Option<Events>| async move {
            let Some(mut events) = events else { return Ok(None) };
            let cut_short =
                || Failure::Interrupted(format!("the active server of shard {shard} has changed"));
            let event = events.next().await.ok_or_else(cut_short)??;
            let rest = (!event.is_last).then_some(events);
            Ok(Some((event, rest)))
        };
        Ok(stream::try_unfold(Some(events), next).boxed())
    }

    fn endpoints(&self, shard: u32) -> Result<MetaEndpoints, Failure> {
        let addresses = self.active.with(|coordinator| coordinator.addresses_of(shard))?;
        let mut known = self.siblings.endpoints.lock();
        if let Some((_, endpoints)) = known.get(&shard).filter(|(same, _)| *same == addresses) {
            return Ok(endpoints.clone());
        }
        let endpoints = MetaEndpoints::new(&self.active.peers.host, &addresses);
        let endpoints = endpoints
            .map_err(|_| Failure::Unavailable(format!("the servers of shard {shard} are not known")))?
            .impatient();
        known.insert(shard, (addresses, endpoints.clone()));
        Ok(endpoints)
    }
}
