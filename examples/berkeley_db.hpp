#pragma once

// A table of numbers in Berkeley DB, used through its own API and its XA switch.

#include <troth/troth.hpp>
#include <troth/xa.hpp>
#include <troth/xa_switch.hpp>

#include <db.h>

extern "C" const xa_switch_t db_xa_switch;

class Numbers {
 public:
  // [open]
  Numbers(troth::Manager& manager, troth::Xa& store) : store_(store) {
    // Berkeley DB wants its handles opened outside a transaction.
    manager.run({.propagation = troth::Propagation::never}, [&](troth::Scope& scope) {
      scope.on(store_).run([&] {
        check(db_create(&db_, nullptr, DB_XA_CREATE));
        check(db_->open(db_, nullptr, "numbers.db", nullptr, DB_BTREE, flags, 0600));
      });
    });
  }

  void add(troth::Scope& tx, int number) {
    DBT key = item_of(number);
    tx.on(store_).run([&] { check(db_->put(db_, nullptr, &key, &key, 0)); });
  }
  // [end]

  bool has(troth::Scope& tx, int number) {
    DBT key = item_of(number);
    return tx.on(store_).run([&] { return check(db_->exists(db_, nullptr, &key, 0)) == 0; });
  }

  Numbers(const Numbers&) = delete;
  Numbers& operator=(const Numbers&) = delete;
  ~Numbers() { db_->close(db_, 0); }

 private:
  static constexpr unsigned flags = DB_CREATE | DB_AUTO_COMMIT | DB_THREAD;

  static DBT item_of(int& number) {
    DBT item{};
    item.data = &number;
    item.size = sizeof number;
    return item;
  }

  static int check(int code) {
    // In an XA branch it waits for no lock. This error makes `retry` run the transaction again.
    if (code == DB_LOCK_DEADLOCK || code == DB_LOCK_NOTGRANTED)
      throw troth::XaError{db_strerror(code), XA_RBDEADLOCK};
    if (code != 0 && code != DB_NOTFOUND) throw std::runtime_error{db_strerror(code)};
    return code;
  }

  troth::Xa& store_;
  DB* db_ = nullptr;
};
