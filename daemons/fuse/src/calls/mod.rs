//! What all calls from the kernel share, whatever their operation.

mod answer;
mod background;
mod call;
mod control;
mod dispatch;
mod waiting;

pub use self::answer::Answer;
pub use self::background::{BackgroundLimit, USUAL_BACKGROUND_LIMIT};
pub use self::call::{Call, call_number};
pub use self::control::{Control, Handshake};
pub use self::dispatch::Dispatcher;
pub use self::waiting::WaitingCalls;
