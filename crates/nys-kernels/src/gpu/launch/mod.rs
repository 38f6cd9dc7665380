//! Running a schedule on a device.

pub mod dispatch;
pub mod job;
pub mod limits;
pub mod probe;
