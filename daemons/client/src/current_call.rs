//! What a task knows of the kernel's call that it is answering.
//!
//! A call cannot be dropped half-way. One whose caller has been killed is *unobserved*: it finishes alone, while
//! the kernel takes it to have failed. So the kernel must be told of its changes, as of another client's.

tokio::task_local! {
    static CALL: CallNumber;
    static UNOBSERVED: ();
}

/// The kernel's number for a call. It repeats an unanswered call to a successor under the same number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CallNumber(pub u64);

impl CallNumber {
    /// Stands for all work that no call waits for. The handover log files such mutations under it.
    pub const BACKGROUND: Self = Self(0);

    /// The call that this task is answering.
    pub fn current() -> Self {
        CALL.try_with(|call| *call).unwrap_or(Self::BACKGROUND)
    }

    pub fn is_background(self) -> bool {
        self == Self::BACKGROUND
    }

    /// Runs `work` as this call.
    pub fn scope<Work: Future>(self, work: Work) -> impl Future<Output = Work::Output> {
        CALL.scope(self, work)
    }
}

/// Whether the call that this task is running has lost its caller.
pub fn is_unobserved() -> bool {
    UNOBSERVED.try_with(|()| ()).is_ok()
}

/// Runs the rest of a call that has lost its caller.
pub fn unobserved<Call: Future>(call: Call) -> impl Future<Output = Call::Output> {
    UNOBSERVED.scope((), call)
}
