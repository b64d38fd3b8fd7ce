#pragma once

// The journal's tables. docs/formats.md describes them.

#include "journal/postgres/link.hpp"

namespace troth::journal {

/// How many rows of troth_gates a run has. Two commits that lock the same row at once cost the server a
/// multixact, so they are spread.
inline constexpr std::uint64_t gate_count = 128;
/// The SQLSTATE of a write whose gate is gone.
inline constexpr std::string_view null_in_a_key = "23502";

/// The application has never opened its journal here.
class NotStarted : public ConfigError {
 public:
  using ConfigError::ConfigError;
};

/// Throws ConfigError if the journal is missing and may not be created, or is of a later release.
Task<Place> find_place(Link& link, bool may_create);

/// For Journal::identity.
Task<std::string> find_identity(Link& link);

using sql::as_bytes;

/// From the `encode(record, 'hex')` of a query.
[[nodiscard]] std::string from_hex(const std::string& digits);

/// Decodes the first column of each row, which is such digits.
template <class Record>
[[nodiscard]] std::vector<Record> records_in(const postgres::Reply& reply,
                                             Record (*decode)(std::string_view)) {
  std::vector<Record> records;
  records.reserve(static_cast<std::size_t>(reply.rows()));
  for (int row = 0; row < reply.rows(); ++row) records.push_back(decode(from_hex(reply.text(0, row))));
  return records;
}

}  // namespace troth::journal
