//! Other names for public items, which released programs use.

use std::sync::Arc;

use cpfs_net::transport::Host;

use crate::client::Client;
use crate::error::Error;
use crate::kernel::Kernel;
use crate::options::Options;
#[doc(hidden)]
pub use crate::parts::handover::HandoverLog as Trail;

#[doc(hidden)]
impl Client {
    pub async fn connect_with_trail(
        host: Arc<dyn Host>,
        options: Options,
        kernel: Arc<dyn Kernel>,
        trail: Trail,
    ) -> Result<Arc<Self>, Error> {
        Self::connect_with_handover_log(host, options, kernel, trail).await
    }

    pub fn succeed(
        host: Arc<dyn Host>,
        options: Options,
        kernel: Arc<dyn Kernel>,
        trail: Trail,
    ) -> Result<Arc<Self>, Error> {
        Self::take_over(host, options, kernel, trail)
    }

    pub async fn settle_all(self: &Arc<Self>) {
        self.flush_all().await;
    }
}
