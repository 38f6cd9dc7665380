//! The methods that every config has.

/// Makes a struct a Burn `Config` with these `with_` methods. Burn's derive would require every
/// field in a file, so that adding one would break stored configs.
#[doc(hidden)]
#[macro_export]
macro_rules! config {
    ($config:ty { $($(#[$doc:meta])* $method:ident($value:ident: $kind:ty) => $($field:ident).+;)* }) => {
        impl burn::config::Config for $config {}

        impl std::fmt::Display for $config {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(&burn::config::config_to_json(self))
            }
        }

        impl $config {
            /// The defaults.
            pub fn new() -> Self {
                Self::default()
            }

            $(
                $(#[$doc])*
                #[must_use]
                pub fn $method(mut self, $value: $kind) -> Self {
                    self.$($field).+ = $value.into();
                    self
                }
            )*
        }
    };
}
