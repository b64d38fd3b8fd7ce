#include "resources/mariadb/flavour.hpp"

namespace troth::mariadb {
namespace {

std::string status_variable(std::string_view on_mariadb, std::string_view on_mysql) {
  return "(SELECT variable_value FROM " +
         either("information_schema.global_status", "performance_schema.global_status") +
         " WHERE variable_name = " + either(on_mariadb, on_mysql) + ")";
}

}  // namespace

/// MariaDB skips what is marked for MySQL 5.7 or later.
std::string either(std::string_view on_mariadb, std::string_view on_mysql) {
  std::string sql{"/*M! "};
  return sql.append(on_mariadb).append(" */ /*!80000 ").append(on_mysql).append(" */");
}

/// MariaDB has no lasting id of its own.
std::string server_identity() { return either("CONCAT(@@hostname, ':', @@datadir)", "@@server_uuid"); }

std::string log_position() {
  return status_variable("'INNODB_LSN_CURRENT'", "'Innodb_redo_log_current_lsn'");
}

std::string synced_log_position() {
  return status_variable("'INNODB_LSN_FLUSHED'", "'Innodb_redo_log_flushed_to_disk_lsn'");
}

std::string redo_log_mode() { return status_variable("''", "'Innodb_redo_log_enabled'"); }

/// MySQL's table also names threads. For a row that was only inserted, it names the waiter's as the holder's.
std::string lock_waits() {
  return "SELECT waiter.trx_mysql_thread_id, holder.trx_mysql_thread_id FROM " +
         either("information_schema.innodb_lock_waits", "performance_schema.data_lock_waits") +
         " JOIN information_schema.innodb_trx AS waiter ON " +
         either("waiter.trx_id = requesting_trx_id AND waiter.trx_requested_lock_id = requested_lock_id",
                "waiter.trx_id = requesting_engine_transaction_id") +
         " JOIN information_schema.innodb_trx AS holder ON holder.trx_id = " +
         either("blocking_trx_id", "blocking_engine_transaction_id");
}

/// MySQL's DO does nothing while sql_select_limit is 0.
std::string evaluating(const std::string& expressions) {
  return either("DO", "SELECT 1 FROM DUAL WHERE LENGTH(CONCAT_WS(',',") + " " + expressions + " " +
         either("", ")) > 999 LIMIT 1");
}

std::string own_settings() {
  return "SET sql_mode = 'STRICT_ALL_TABLES', wait_timeout = 31536000, sql_safe_updates = 0,"
         " sql_select_limit = 18446744073709551615, max_join_size = 18446744073709551615, " +
         either("max_statement_time", "max_execution_time") + " = 0; SET SESSION TRANSACTION READ WRITE";
}

std::string with_own_settings(std::string statement, bool is_mysql) {
  // MySQL would put `timestamp` back as it read then, which stops the session's clock. See
  // tables::real_now_in.
  if (is_mysql) {
    return statement.insert(
        statement.find(' '),
        " /*+ SET_VAR(sql_mode = 'STRICT_ALL_TABLES')"
        " SET_VAR(sql_safe_updates = 0) SET_VAR(max_join_size = 18446744073709551615) */");
  }
  return statement.insert(0,
                          "SET STATEMENT timestamp = 0, sql_mode = 'STRICT_ALL_TABLES', sql_safe_updates = 0,"
                          " max_join_size = 18446744073709551615 FOR ");
}

}  // namespace troth::mariadb
