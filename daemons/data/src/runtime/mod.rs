//! What connects a server to the world: its callers, its siblings and the metadata service.
//!
//! A *caller* is whoever has connected to this server: a client, a metadata server or a sibling. A *peer call* is
//! a request that this server makes of a sibling.
//!
//! | File | Holds |
//! |---|---|
//! | `start` | Opening the directory, and starting the driver and the heartbeat |
//! | `driver` | The loop that feeds requests to the server, and acts on its outputs |
//! | `callers`, `budget`, `access` | Connections, the memory that their requests may take, and their rights |
//! | `peer_calls` | Sending deltas, and fetching what a request needs |
//! | `rebuilder` | The background half of a rebuild |
//! | `shared` | The lock around the server |
//! | `heartbeat`, `probes` | Registration, and which siblings do not answer |
//! | `lease` | The server's lease, the epoch check, and the channels between the heartbeat and the driver |

mod access;
mod budget;
mod callers;
mod driver;
mod heartbeat;
mod lease;
mod peer_calls;
mod probes;
mod rebuilder;
mod shared;
mod start;

pub use start::{run, run_in};
