//! Waiting for the space of deleted files, where a change would otherwise fail for want of room.

use std::sync::Weak;
use std::time::{Duration, Instant};

use cpfs_layout::levels::AWAITING_SPACE;
use cpfs_net::striping::AwaitSpace;
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use futures::FutureExt;
use rustix::io::Errno;

use super::requests::request;
use crate::failure::Fallible;
use crate::mount::Mount;

pub const PAUSE: Duration = Duration::from_millis(50);
/// Others may go on deleting and taking the space for ever.
pub const LONGEST_WAIT: Duration = Duration::from_secs(15);

tokio::task_local! {
    static MAY_WAIT: bool;
}

/// Runs calls to data servers. Unless `may_wait`, their refusal for want of room is final at once.
pub async fn waiting_if<Work: Future>(may_wait: bool, work: Work) -> Work::Output {
    MAY_WAIT.scope(may_wait, work).await
}

/// What a data server's refusal for want of room waits for.
pub fn waiter_for(mount: Weak<Mount>) -> AwaitSpace {
    Box::new(move |first_refused| {
        let may_wait = MAY_WAIT.try_get().unwrap_or(true);
        let mount = if may_wait { mount.upgrade() } else { None };
        async move {
            let Some(mount) = mount else { return false };
            await_space(&mount, first_refused).await
        }
        .boxed()
    })
}

/// Makes a change, and makes it again for as long as it gets ENOSPC and space is being freed.
pub async fn with_space<T, Attempt>(mount: &Mount, attempt: impl Fn() -> Attempt) -> Fallible<T>
where
    Attempt: Future<Output = Fallible<T>>,
{
    let mut first_refused = None;
    loop {
        let failure = match attempt().await {
            Err(failure) if failure.is(Errno::NOSPC) => failure,
            outcome => return outcome,
        };
        if !await_space(mount, *first_refused.get_or_insert_with(Instant::now)).await {
            return Err(failure);
        }
    }
}

/// Pauses and returns true if space is being freed.
async fn await_space(mount: &Mount, first_refused: Instant) -> bool {
    if first_refused.elapsed() >= LONGEST_WAIT || !AWAITING_SPACE.is_in(mount.feature_level()) {
        return false;
    }
    let is_letting_go = mount.state().let_go_of_deleted(first_refused);
    let is_freeing = is_letting_go || is_server_freeing(mount).await;
    if is_freeing {
        tracing::debug!(waited = ?first_refused.elapsed(), "waiting for the space of deleted files");
        tokio::time::sleep(2 * PAUSE).await;
    }
    is_freeing
}

async fn is_server_freeing(mount: &Mount) -> bool {
    let outcome = request(mount, Operation::GetFreeing(true)).await;
    outcome.is_ok_and(|reply| reply.answer == Some(Answer::IsFreeing(true)))
}
