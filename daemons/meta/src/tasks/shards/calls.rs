//! Sending a question or a task to a shard's active server, which may be this one.

use std::time::Duration;

use cpfs_layout::InodeNumber;
use cpfs_net::transport::{GRPC_MESSAGE_BYTES, MetaEndpoints};
use cpfs_proto::shard_question::Kind as Question;
use cpfs_proto::shard_task::Kind as Task;
use cpfs_proto::shards_client::ShardsClient;
use cpfs_proto::{Inode, ShardAnswer, ShardQuestion, ShardTask};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tonic::transport::Channel;

use super::addressing::addressee;
use super::answers::answer;
use crate::failure::Failure;
use crate::leader::{LeaderContext, TaskEvents};

/// This is long enough to wait out an election.
const CALL_TIMEOUT: Duration = Duration::from_secs(4);

pub async fn ask(context: &LeaderContext, shard: u32, question: Question) -> Result<ShardAnswer, Failure> {
    if shard == context.shard() {
        return ask_self(context, question).await;
    }
    let question = ShardQuestion { to: Some(addressee(context, shard)?), kind: Some(question) };
    let call = |channel| {
        let question = question.clone();
        async move { client(channel).ask(question).await }
    };
    Ok(endpoints(context, shard)?.call(CALL_TIMEOUT, call).await?.into_inner())
}

/// The future is boxed, since an answer may take further questions.
fn ask_self(context: &LeaderContext, question: Question) -> BoxFuture<'_, Result<ShardAnswer, Failure>> {
    answer(context, question).boxed()
}

/// The record of an inode, or of a directory's partition, on some shard.
pub async fn inode_on(
    context: &LeaderContext,
    shard: u32,
    number: InodeNumber,
) -> Result<Option<Inode>, Failure> {
    if shard == context.shard() {
        return context.load_inode(number).await;
    }
    Ok(ask(context, shard, Question::GetInode(number.0)).await?.inode)
}

/// Starts a shard's share of a long task. The events end with an error unless it has finished.
pub async fn run_on(context: &LeaderContext, shard: u32, task: Task) -> Result<TaskEvents, Failure> {
    let version = context.rows().cluster()?.version;
    let task = ShardTask { to: Some(addressee(context, shard)?), version, kind: Some(task) };
    let events = if shard == context.shard() {
        context.start_shard_task(task)
    } else {
        let call = |channel| {
            let task = task.clone();
            async move { client(channel).run(task).await }
        };
        endpoints(context, shard)?.call(CALL_TIMEOUT, call).await?.into_inner().err_into().boxed()
    };
    Ok(require_last(events, shard))
}

/// Ends the stream after the event that is marked as the last, and with an error if it stops before that.
fn require_last(events: TaskEvents, shard: u32) -> TaskEvents {
    let next = move |events: Option<TaskEvents>| async move {
        let Some(mut events) = events else { return Ok(None) };
        let Some(event) = events.try_next().await? else {
            return Err(Failure::Interrupted(format!("the active server of shard {shard} has changed")));
        };
        let rest = if event.is_last { None } else { Some(events) };
        Ok(Some((event, rest)))
    };
    stream::try_unfold(Some(events), next).boxed()
}

fn endpoints(context: &LeaderContext, shard: u32) -> Result<MetaEndpoints, Failure> {
    let addresses = context.with_coordinator(|coordinator| coordinator.addresses_of(shard))?;
    context.shard_links().endpoints(shard, addresses)
}

fn client(channel: Channel) -> ShardsClient<Channel> {
    ShardsClient::new(channel).max_decoding_message_size(GRPC_MESSAGE_BYTES)
}
