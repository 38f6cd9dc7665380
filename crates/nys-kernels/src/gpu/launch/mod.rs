//! Running a schedule on a device.

mod dispatch;
pub mod job;
pub mod limits;
pub mod traffic;
