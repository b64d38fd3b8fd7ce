#include "resources/postgres/reply.hpp"

namespace troth::postgres {
namespace {

constexpr Oid boolean_type = 16;
constexpr Oid bytea_type = 17;
constexpr Oid bit_type = 1560;
constexpr Oid varbit_type = 1562;
constexpr Oid boolean_array_type = 1000;
constexpr Oid bytea_array_type = 1001;
constexpr Oid bit_array_type = 1561;
constexpr Oid varbit_array_type = 1563;

SqlField::Form form_of(Oid type) {
  switch (type) {
    case bit_type:
    case varbit_type: return SqlField::Form::spelled_bits;
    case boolean_array_type: return SqlField::Form::booleans;
    case bytea_array_type: return SqlField::Form::byte_strings;
    case bit_array_type:
    case varbit_array_type: return SqlField::Form::bit_strings;
    default: return SqlField::Form::plain;
  }
}

}  // namespace

SqlField field_of(const char* text, Oid type) {
  if (text == nullptr) return SqlField{std::nullopt};
  if (type == boolean_type) return SqlField{*text == 't' ? "1" : "0"};
  if (type != bytea_type) return SqlField{text, form_of(type)};
  std::size_t length = 0;
  const std::unique_ptr<unsigned char, void (*)(void*)> bytes{
      PQunescapeBytea(reinterpret_cast<const unsigned char*>(text), &length), PQfreemem};
  if (!bytes) throw std::bad_alloc{};
  return SqlField{std::string{reinterpret_cast<const char*>(bytes.get()), length}};
}

SqlResult to_sql_result(const Reply& reply) {
  const int columns = PQnfields(reply.get());
  const auto names = std::make_shared<std::vector<std::string>>();
  for (int column = 0; column < columns; ++column) names->emplace_back(PQfname(reply.get(), column));
  std::vector<SqlRow> rows;
  for (int row = 0; row < reply.rows(); ++row) {
    std::vector<SqlField> fields;
    fields.reserve(names->size());
    for (int column = 0; column < columns; ++column) {
      const bool is_null = PQgetisnull(reply.get(), row, column) != 0;
      fields.push_back(
          field_of(is_null ? nullptr : PQgetvalue(reply.get(), row, column), PQftype(reply.get(), column)));
    }
    rows.emplace_back(names, std::move(fields));
  }
  const std::string changed{reply.changed_rows()};
  return {std::move(rows), changed.empty() ? 0 : std::stoull(changed), 0};
}

}  // namespace troth::postgres
