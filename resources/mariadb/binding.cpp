#include "resources/mariadb/binding.hpp"

#include <array>

namespace troth::mariadb {
namespace {

SqlRow::Names names_of(MYSQL_RES* result) {
  auto names = std::make_shared<std::vector<std::string>>();
  for (const MYSQL_FIELD& field : std::span{mysql_fetch_fields(result), mysql_num_fields(result)})
    names->emplace_back(field.name, field.name_length);
  return names;
}

struct Cell {
  std::array<char, 512> start;  // Holds the text of any number, which is cut short with no sign otherwise.
  unsigned long length;
  my_bool is_null;
};

SqlField field_of(MYSQL_STMT* statement, unsigned column, const Cell& cell) {
  if (cell.is_null != 0) return SqlField{std::nullopt};
  if (cell.length <= cell.start.size()) return SqlField{std::string{cell.start.data(), cell.length}};
  std::string whole(cell.length, '\0');
  MYSQL_BIND bind{};
  bind.buffer_type = MYSQL_TYPE_STRING;
  bind.buffer = whole.data();
  bind.buffer_length = whole.size();
  if (mysql_stmt_fetch_column(statement, &bind, column, 0) != 0)
    throw ResourceError{mysql_stmt_error(statement)};
  return SqlField{std::move(whole)};
}

}  // namespace

Binding::Binding(const std::vector<Parameter>& parameters)
    : numbers_(parameters.size()), binds_(parameters.size()) {
  for (std::size_t i = 0; i < parameters.size(); ++i) {
    const std::string& text = parameters[i].data();
    const auto read = [&](auto& number) { std::from_chars(text.data(), text.data() + text.size(), number); };
    MYSQL_BIND& bind = binds_[i];
    bind.buffer = &numbers_[i];
    switch (parameters[i].kind()) {
      case Parameter::Kind::null: bind.buffer_type = MYSQL_TYPE_NULL; break;
      case Parameter::Kind::real:
        bind.buffer_type = MYSQL_TYPE_DOUBLE;
        read(numbers_[i].real = 0);
        break;
      case Parameter::Kind::boolean:
      case Parameter::Kind::integer:
        bind.buffer_type = MYSQL_TYPE_LONGLONG;
        text.starts_with('-') ? read(numbers_[i].integer = 0) : read(numbers_[i].natural = 0);
        // The server's arithmetic fails where an unsigned operand would give a negative result.
        bind.is_unsigned = !text.starts_with('-') && numbers_[i].natural > INT64_MAX ? 1 : 0;
        break;
      case Parameter::Kind::text:
      case Parameter::Kind::bytes:
        bind.buffer_type =
            parameters[i].kind() == Parameter::Kind::text ? MYSQL_TYPE_STRING : MYSQL_TYPE_LONG_BLOB;
        bind.buffer = const_cast<char*>(text.data());
        bind.buffer_length = text.size();
        break;
    }
  }
}

std::vector<SqlRow> rows_of(MYSQL_STMT* statement) {
  const std::unique_ptr<MYSQL_RES, void (*)(MYSQL_RES*)> metadata{mysql_stmt_result_metadata(statement),
                                                                  mysql_free_result};
  const SqlRow::Names names = names_of(metadata.get());
  std::vector<Cell> cells(names->size());
  std::vector<MYSQL_BIND> binds(names->size());
  for (std::size_t i = 0; i < cells.size(); ++i) {
    binds[i].buffer_type = MYSQL_TYPE_STRING;
    binds[i].buffer = cells[i].start.data();
    binds[i].buffer_length = cells[i].start.size();
    binds[i].length = &cells[i].length;
    binds[i].is_null = &cells[i].is_null;
  }
  if (mysql_stmt_bind_result(statement, binds.data()) != 0) throw ResourceError{mysql_stmt_error(statement)};

  std::vector<SqlRow> rows;
  for (int status = 0; (status = mysql_stmt_fetch(statement)) != MYSQL_NO_DATA;) {
    if (status != 0 && status != MYSQL_DATA_TRUNCATED) throw ResourceError{mysql_stmt_error(statement)};
    std::vector<SqlField> fields;
    fields.reserve(cells.size());
    for (unsigned i = 0; i < cells.size(); ++i) fields.push_back(field_of(statement, i, cells[i]));
    rows.emplace_back(names, std::move(fields));
  }
  mysql_stmt_free_result(statement);
  return rows;
}

std::vector<SqlRow> rows_of(MYSQL_RES* result) {
  const SqlRow::Names names = names_of(result);
  std::vector<SqlRow> rows;
  while (MYSQL_ROW row = mysql_fetch_row(result)) {
    const unsigned long* lengths = mysql_fetch_lengths(result);
    std::vector<SqlField> fields;
    for (std::size_t i = 0; i < names->size(); ++i)
      fields.emplace_back(row[i] == nullptr ? std::nullopt : std::optional{std::string{row[i], lengths[i]}});
    rows.emplace_back(names, std::move(fields));
  }
  return rows;
}

}  // namespace troth::mariadb
