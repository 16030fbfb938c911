//! Keeping other requests behind the changes that are deferred.

use crate::mount::Mount;
use crate::state::State;

/// Waits for a moment when nothing is deferred, or nothing can be committed any more.
pub async fn await_deferred(mount: &Mount) {
    after_deferred(mount, |_| ()).await;
}

/// Takes a step at such a moment.
pub async fn after_deferred<T>(mount: &Mount, step: impl FnOnce(&mut State) -> T) -> T {
    after_deferred_unless(mount, |_| false, step).await
}

/// The same, but takes the step sooner if it can overtake what is deferred.
pub(super) async fn after_deferred_unless<T>(
    mount: &Mount,
    can_overtake: impl Fn(&mut State) -> bool,
    step: impl FnOnce(&mut State) -> T,
) -> T {
    loop {
        let advanced = mount.deferred_advanced.notified();
        {
            let mut state = mount.state();
            if state.deferred.is_empty() || mount.stopped.is_cancelled() || can_overtake(&mut state) {
                return step(&mut state);
            }
            state.hurry_deferred();
        }
        tracing::debug!("waiting for the commit of deferred changes");
        mount.stopped.run_until_cancelled(advanced).await;
    }
}
