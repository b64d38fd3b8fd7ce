#include "resources/postgres/reply.hpp"

namespace troth::postgres {
namespace {

constexpr Oid boolean_type = 16;
constexpr Oid bytea_type = 17;

SqlField field_of(const PGresult* result, int row, int column) {
  if (PQgetisnull(result, row, column) != 0) return SqlField{std::nullopt};
  const char* text = PQgetvalue(result, row, column);
  if (PQftype(result, column) == boolean_type) return SqlField{*text == 't' ? "1" : "0"};
  if (PQftype(result, column) != bytea_type) return SqlField{text};
  std::size_t length = 0;
  const std::unique_ptr<unsigned char, void (*)(void*)> bytes{
      PQunescapeBytea(reinterpret_cast<const unsigned char*>(text), &length), PQfreemem};
  if (!bytes) throw std::bad_alloc{};
  return SqlField{std::string{reinterpret_cast<const char*>(bytes.get()), length}};
}

}  // namespace

SqlResult to_sql_result(const Reply& reply) {
  const int columns = PQnfields(reply.get());
  const auto names = std::make_shared<std::vector<std::string>>();
  for (int column = 0; column < columns; ++column) names->emplace_back(PQfname(reply.get(), column));
  std::vector<SqlRow> rows;
  for (int row = 0; row < reply.rows(); ++row) {
    std::vector<SqlField> fields;
    fields.reserve(names->size());
    for (int column = 0; column < columns; ++column) fields.push_back(field_of(reply.get(), row, column));
    rows.emplace_back(names, std::move(fields));
  }
  const std::string changed{reply.changed_rows()};
  return {std::move(rows), changed.empty() ? 0 : std::stoull(changed), 0};
}

}  // namespace troth::postgres
