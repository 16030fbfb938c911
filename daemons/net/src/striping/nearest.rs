//! Asking whichever of a file's current copies answers best.

use std::time::Duration;

use cpfs_proto::Refusal;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::timeout;

use super::calls::DataError;
use super::files::CopyMap;
use super::links::DataLinks;

/// A copy that has not answered by then has the next asked beside it.
const HEDGE_DELAY: Duration = Duration::from_secs(1);

impl DataLinks {
    /// Asks the nearest copy, and the next nearest whenever one fails or is slow. It fails only if every copy
    /// does, or if the caller is fenced. With no copies it never returns.
    pub async fn ask_nearest<'a, T, Asking: Future<Output = Result<T, DataError>>>(
        &self,
        copies: &'a [CopyMap],
        zone: Option<&str>,
        ask: impl Fn(&'a CopyMap) -> Asking,
    ) -> Result<T, DataError> {
        if let [only] = copies {
            return ask(only).await;
        }
        let mut order: Vec<_> = copies.iter().collect();
        // Among equals, different files are read from different copies.
        order.rotate_left(copies.first().map_or(0, |first| first.map.inode().0 as usize % copies.len()));
        order.sort_by_cached_key(|copy| self.distance(copy.map.groups(), zone));
        let mut untried = order.into_iter();
        let mut asking = FuturesUnordered::new();
        loop {
            if let Some(copy) = untried.next() {
                asking.push(ask(copy));
            }
            match timeout(HEDGE_DELAY, asking.next()).await {
                Ok(Some(Err(error)))
                    if error.refusal != Refusal::Fenced && asking.len() + untried.len() > 0 =>
                {
                    tracing::warn!(%error, "trying another copy");
                }
                Ok(Some(answer)) => return answer,
                Ok(None) => std::future::pending().await,
                Err(_) if untried.len() > 0 => {
                    let inode = copies[0].map.inode();
                    tracing::debug!(%inode, asked = asking.len(), "no copy has answered, so another is asked");
                }
                Err(_) => {}
            }
        }
    }
}
