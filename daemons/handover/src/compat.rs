//! Released names, which stay for those who use them.

use std::io;
use std::path::PathBuf;

use crate::connection::Connection;
use crate::state_dir::StateDir;

impl Connection {
    #[doc(hidden)]
    pub fn can_be_taken_over(&self) -> bool {
        self.can_be_handed_over()
    }
}

impl StateDir {
    #[doc(hidden)]
    pub fn trail(&self) -> PathBuf {
        self.handover_log()
    }

    #[doc(hidden)]
    pub fn claim(&self) -> io::Result<()> {
        self.become_owner()
    }
}
