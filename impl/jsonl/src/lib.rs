//! The JSON Lines that CobbleDB's tools read and write: scenarios, histories, imports and exports.
//!
//! | JSON | means |
//! |---|---|
//! | `"text"` | its UTF-8 bytes |
//! | `{"hex":"ff00"}` | raw bytes |
//! | `-7` | a counter |
//! | `null` | no value |
//!
//! [`Json`] and [`form`] give keys and values these forms, [`Reader`] reads files of them, and
//! [`Escaped`] shows any bytes safely on a terminal.
//!
//! ```
//! use cobbledb_jsonl::{Reader, form};
//! use cobbledb_spec::{Key, Value};
//!
//! #[derive(serde::Deserialize)]
//! struct Entry {
//!     #[serde(with = "form")]
//!     key: Key,
//!     #[serde(with = "form", default)]
//!     value: Option<Value>,
//! }
//!
//! let file = "# stock\r\n{\"key\":{\"hex\":\"ff\"},\"value\":3}\r\n{\"key\":\"a\",\"value\":0.5}";
//! let mut reader = Reader::new("stock.jsonl", file.as_bytes(), 1 << 20);
//!
//! let entry: Entry = reader.next_line()?.unwrap().parse()?;
//! assert_eq!((entry.key, entry.value), (vec![0xff], Some(Value::Counter(3))));
//!
//! let error = reader.next_line()?.unwrap().parse::<Entry>().err().unwrap();
//! assert!(error.to_string().starts_with("stock.jsonl:3: 0.5 is not an integer"));
//! # Ok::<(), cobbledb_jsonl::Error>(())
//! ```

mod encoding;
mod error;
mod escape;
pub mod form;
mod reader;

#[doc(hidden)]
pub use encoding::decode;
pub use error::Error;
pub use escape::Escaped;
pub use form::Json;
pub use reader::{Line, Reader};
