//! Waiting for the space of deleted files, where a change would otherwise fail for want of room.

use std::collections::HashSet;
use std::sync::Weak;
use std::time::{Duration, Instant};

use cpfs_layout::levels::AWAITING_SPACE;
use cpfs_net::AwaitSpace;
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use futures::FutureExt;

use crate::{Client, Errno, Result, State};

pub(crate) const PAUSE: Duration = Duration::from_millis(50);
/// Others may go on deleting and taking the space for ever.
pub(crate) const LONGEST_WAIT: Duration = Duration::from_secs(15);
/// A kernel lets a deleted file go this soon after its last close, unless it has another use for it.
const FORGET_TIME: Duration = Duration::from_millis(500);

tokio::task_local! {
    static MAY_WAIT: bool;
}

/// Runs calls to data servers. Unless `may_wait`, their refusal for want of room is final at once.
pub(crate) async fn waiting_if<Work: Future>(may_wait: bool, work: Work) -> Work::Output {
    MAY_WAIT.scope(may_wait, work).await
}

/// What a data server's refusal for want of room waits for.
pub(crate) fn await_for(client: Weak<Client>) -> AwaitSpace {
    Box::new(move |first_refused| {
        let may_wait = MAY_WAIT.try_get().unwrap_or(true);
        let client = client.upgrade().filter(|_| may_wait);
        async move {
            let Some(client) = client else { return false };
            client.await_space(first_refused).await
        }
        .boxed()
    })
}

impl State {
    /// Tells the servers of the inodes that are no longer held. Returns whether a deleted file is about to
    /// join them.
    pub fn let_go_of_deleted(&mut self, first_refused: Instant) -> bool {
        self.prune_prefetched();
        self.send_forgotten();
        let mut deleted =
            self.nodes.values().filter(|node| node.inode.links == 0 && node.inode.allocated > 0);
        let handles = self.handles.values().filter(|handle| handle.closed_at.is_none());
        let open: HashSet<_> = handles.map(|handle| handle.inode).collect();
        first_refused.elapsed() < FORGET_TIME && deleted.any(|node| !open.contains(&node.inode.number))
    }
}

impl Client {
    /// Makes a change, and makes it again for as long as it gets ENOSPC and space is being freed.
    pub(crate) async fn with_space<T, Attempt>(&self, attempt: impl Fn() -> Attempt) -> Result<T>
    where
        Attempt: Future<Output = Result<T>>,
    {
        let mut first_refused = None;
        loop {
            match attempt().await {
                Err(Errno::NOSPC)
                    if self.await_space(*first_refused.get_or_insert_with(Instant::now)).await => {}
                outcome => return outcome,
            }
        }
    }

    /// Pauses and returns true if space is being freed.
    async fn await_space(&self, first_refused: Instant) -> bool {
        if first_refused.elapsed() >= LONGEST_WAIT || !AWAITING_SPACE.is_in(self.feature_level()) {
            return false;
        }
        let is_letting_go = self.state.lock().let_go_of_deleted(first_refused);
        let is_freeing = is_letting_go
            || self
                .call(Operation::GetFreeing(true))
                .await
                .is_ok_and(|reply| reply.answer == Some(Answer::IsFreeing(true)));
        if is_freeing {
            tokio::time::sleep(2 * PAUSE).await;
        }
        is_freeing
    }
}
