#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <string_view>

namespace troth::storage {

[[nodiscard]] std::uint64_t little_endian(std::string_view bytes);

/// The offset of damage in a RocksDB write-ahead log or MANIFEST, if it has any but a torn tail.
///
/// A torn tail is a last record whose write was cut short. Nobody was told that it is durable, so it can be
/// dropped. Any other bad record may be a decision that branches have acted on. None of RocksDB's recovery
/// modes tells the two apart: a damaged length in the last block passes for a torn tail.
[[nodiscard]] std::optional<std::size_t> find_damage(std::string_view log, bool may_be_torn = true);

/// Visits the whole records that come before any damage or torn tail. Gives the offset after the last.
std::size_t read_records(std::string_view log, const std::function<void(std::string_view record)>& visit);

}  // namespace troth::storage
