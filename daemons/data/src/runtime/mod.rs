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
//! | `connections`, `peer_calls` | Sending deltas, and fetching what a request needs |
//! | `gathering` | Reading the siblings' columns, to decode from |
//! | `rebuilder`, `healer` | The background half of a rebuild, and the repair of damaged objects |
//! | `sweeper` | Dropping the redo records that were settled while the server was out |
//! | `vetting`, `successor` | Finding out that the whole disk cannot be believed, and having it rebuilt |
//! | `shared`, `jobs`, `stalls` | The lock around the server, its calls to the disk, and noticing that they hang |
//! | `heartbeat`, `probes` | Registration, and which siblings do not answer |
//! | `lease` | The server's lease, the epoch check, and the channels between the heartbeat and the driver |

mod access;
mod budget;
mod callers;
mod connections;
mod driver;
mod gathering;
mod healer;
mod heartbeat;
mod jobs;
mod lease;
mod peer_calls;
mod probes;
mod rebuilder;
mod shared;
mod stalls;
mod start;
mod successor;
mod sweeper;
mod vetting;

pub use start::{run, run_in};
