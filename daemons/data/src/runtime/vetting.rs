//! Asking the siblings, once at each start, whether this server's disk is an old copy.
//!
//! This is step 4 in `replication::witness`. Their answers also bring the redo records that this server should have.

use std::io;
use std::sync::Arc;

use cpfs_layout::{GroupId, Role};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{CommitsSeen, DataReply, RedoRecord, Roster};
use futures::future::join_all;
use tokio_util::task::AbortOnDropHandle;

use super::connections::{Connections, Traffic};

/// The question, put to the siblings of one roster.
pub struct Vetting {
    epoch: u64,
    task: AbortOnDropHandle<Vec<DataReply>>,
}

impl Vetting {
    /// A sibling that is down is waited for until a later roster has it out.
    pub fn start(connections: Arc<Connections>, group: GroupId, role: Role, roster: &Roster) -> Self {
        let epoch = roster.epoch;
        let disk_uuid = roster.disks.get(role.index()).cloned().unwrap_or_default();
        let question = Operation::CommitsSeen(CommitsSeen { role: role.into(), disk_uuid });
        let can_tell = |sibling: &Role| *sibling != role && !roster.lost.contains(&(*sibling).into());
        let siblings: Vec<_> = roster.presence().present().filter(can_tell).collect();
        let task = tokio::spawn(async move {
            let ask = |sibling| connections.call(Traffic::Queries, epoch, (group, sibling), question.clone());
            let answers = join_all(siblings.into_iter().map(ask)).await;
            answers.into_iter().map(|(reply, _)| reply).collect()
        });
        Self { epoch, task: AbortOnDropHandle::new(task) }
    }

    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// Fails if a sibling has seen more commits than the journal's `own_commits`. Returns the redo records.
    pub async fn verdict(&mut self, own_commits: u64) -> io::Result<Vec<RedoRecord>> {
        let replies = (&mut self.task).await?;
        let seen = replies.iter().map(|reply| reply.commits).max().unwrap_or(0);
        if seen > own_commits {
            let reason =
                format!("its journal ends at commit {own_commits}, and a sibling has seen commit {seen}");
            return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
        }
        Ok(replies.into_iter().flat_map(|reply| reply.redo_records).collect())
    }
}
