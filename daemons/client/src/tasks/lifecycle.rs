//! Starting a client in a new session, and stopping it.

use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::SessionNumber;
use cpfs_net::transport::{Host, MetaEndpoints};
use futures::future::join;
use tokio::time::timeout;

use super::commit::commit_deferred;
use super::connection::{keep_session, open_session};
use super::housekeeping::keep_house;
use crate::data::flush::flush_all;
use crate::error::Error;
use crate::kernel::Kernel;
use crate::metadata::{await_deferred, space};
use crate::mount::Mount;
use crate::options::Options;
use crate::parts::handover::HandoverLog;
use crate::parts::sessions::ROOT_SHARD;
use crate::state::State;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(20);
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(2);

/// Returns once the session with shard 0 is attached.
pub async fn connect(
    host: Arc<dyn Host>,
    options: Options,
    kernel: Arc<dyn Kernel>,
    log: HandoverLog,
) -> Result<Arc<Mount>, Error> {
    let meta = MetaEndpoints::new(&host, &options.meta)?;
    let failed = |reason: &str| Error::Open(options.volume.clone(), reason.to_owned());
    let opened = open_session(&meta, ROOT_SHARD, &options.volume, host.levels(), CONNECT_TIMEOUT).await;
    let id = opened.map_err(|status| failed(status.message()))?;
    let mut state = State::new(&id, log, 0, options.buffer_bytes, kernel);
    state.sessions.on(ROOT_SHARD).open(SessionNumber::nonzero(id.session));
    let mount = Mount::new(host, options.clone(), meta, id, state, space::waiter_for);
    let stop_unless_attached = mount.stopped.clone().drop_guard();
    start(&mount);
    let attached = timeout(CONNECT_TIMEOUT, mount.wait_for_session_lease(ROOT_SHARD)).await;
    if !matches!(attached, Ok(Ok(()))) {
        return Err(failed("the session could not be attached; check `cpfs status`"));
    }
    stop_unless_attached.disarm();
    Ok(mount)
}

pub(super) fn start(mount: &Arc<Mount>) {
    keep_session(mount, ROOT_SHARD);
    mount.spawn(keep_house(mount.clone()));
    mount.spawn(commit_deferred(mount.clone()));
}

/// Makes all that was written durable, and ends the sessions.
pub async fn close(mount: &Arc<Mount>) -> Result<(), Error> {
    let _stop = mount.stopped.clone().drop_guard();
    timeout(CLOSE_TIMEOUT, join(await_deferred(mount), flush_all(mount))).await.ok();
    let unsent = {
        let mut state = mount.state();
        if !state.deferred.is_empty() {
            tracing::warn!("the last creates or unlinks may not have been committed");
        }
        state.sessions.say_goodbye();
        state.write_back.files_with_unsent()
    };
    timeout(GOODBYE_TIMEOUT, mount.stopped.cancelled()).await.ok();
    if unsent == 0 { Ok(()) } else { Err(Error::Unsent(unsent)) }
}

/// Stops at once and tells nobody.
pub fn abandon(mount: &Mount) {
    mount.state().sessions.die();
    mount.stopped.cancel();
}
