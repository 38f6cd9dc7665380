//! Choosing a device.

use anyhow::{Result, bail};
use burn::tensor::Device;

/// A Burn backend. Each needs the Cargo feature of its name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Backend {
    /// Burn's CPU backend.
    Flex,
    /// Burn's older CPU backend.
    Ndarray,
    /// A GPU, through Vulkan, Metal or DirectX.
    Wgpu,
}

impl Default for Backend {
    /// The first one that this build has.
    fn default() -> Self {
        match (cfg!(feature = "flex"), cfg!(feature = "ndarray"), cfg!(feature = "wgpu")) {
            (false, true, _) => Self::Ndarray,
            (false, false, true) => Self::Wgpu,
            _ => Self::Flex,
        }
    }
}

impl Backend {
    /// Its device, without autodiff.
    pub fn device(self) -> Result<Device> {
        match self {
            #[cfg(feature = "flex")]
            Self::Flex => Ok(Device::flex()),
            #[cfg(feature = "ndarray")]
            #[allow(deprecated, reason = "users still ask for this backend")]
            Self::Ndarray => Ok(Device::ndarray()),
            #[cfg(feature = "wgpu")]
            Self::Wgpu => {
                if Device::enumerate(burn::tensor::DeviceType::Wgpu).is_empty() {
                    bail!("wgpu finds no adapter: install a Vulkan, Metal or DirectX driver");
                }
                Ok(Device::wgpu(burn::tensor::DeviceKind::DefaultDevice))
            }
            #[allow(unreachable_patterns, reason = "a build may have every backend")]
            missing => {
                let name = format!("{missing:?}").to_lowercase();
                bail!("this build has no {name} backend: build it with `--features {name}`")
            }
        }
    }
}
