//! Answers that wait until clients have acknowledged the invalidations that went before them.

use cpfs_layout::SessionNumber;
use cpfs_proto::Outcome;
use tokio::sync::oneshot;

use super::call::RequestId;

/// An invalidation that a session must acknowledge.
#[derive(Clone, Copy, Debug)]
pub struct Awaited {
    pub session: SessionNumber,
    pub invalidation: u64,
}

/// The reply to a client's mutation, while it waits.
pub struct WithheldReply {
    pub request: RequestId,
    pub outcome: Outcome,
    awaited: Vec<Awaited>,
}

/// The answer to another shard, while it waits.
struct WithheldSignal {
    done: oneshot::Sender<()>,
    awaited: Vec<Awaited>,
}

/// All the answers that wait, in the order in which their commands were applied.
#[derive(Default)]
pub struct Withheld {
    replies: Vec<WithheldReply>,
    signals: Vec<WithheldSignal>,
}

impl Withheld {
    pub fn add_reply(&mut self, request: RequestId, outcome: Outcome, awaited: Vec<Awaited>) {
        debug_assert!(
            awaited.iter().all(|awaited| awaited.session != request.session),
            "a client may need its reply before it can acknowledge anything"
        );
        self.replies.push(WithheldReply { request, outcome, awaited });
    }

    pub fn add_signal(&mut self, done: oneshot::Sender<()>, awaited: Vec<Awaited>) {
        self.signals.push(WithheldSignal { done, awaited });
    }

    /// Gives the signals that need wait no longer, and returns such replies.
    pub fn release(&mut self, is_acknowledged: impl Fn(&Awaited) -> bool) -> Vec<WithheldReply> {
        for signal in self.signals.extract_if(.., |signal| signal.awaited.iter().all(&is_acknowledged)) {
            signal.done.send(()).ok();
        }
        self.replies.extract_if(.., |reply| reply.awaited.iter().all(&is_acknowledged)).collect()
    }
}
