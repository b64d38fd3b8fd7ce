#pragma once

// The X/Open XA interface, for a resource manager that ships no xa.h. It gives way to one that does.

#ifndef XA_H
#define XA_H

inline constexpr int XIDDATASIZE = 128;
inline constexpr int MAXGTRIDSIZE = 64;
inline constexpr int MAXBQUALSIZE = 64;
inline constexpr int RMNAMESZ = 32;
inline constexpr int MAXINFOSIZE = 256;  ///< Of an open or close string, with its NUL.

extern "C" {

// NOLINTBEGIN(modernize-avoid-c-arrays)
struct xid_t {
  long formatID;  ///< -1 for no XID.
  long gtrid_length;
  long bqual_length;
  char data[XIDDATASIZE];
};
using XID = xid_t;

struct xa_switch_t {
  char name[RMNAMESZ];
  long flags;
  long version;
  int (*xa_open_entry)(char* info, int rmid, long flags);
  int (*xa_close_entry)(char* info, int rmid, long flags);
  int (*xa_start_entry)(XID* xid, int rmid, long flags);
  int (*xa_end_entry)(XID* xid, int rmid, long flags);
  int (*xa_rollback_entry)(XID* xid, int rmid, long flags);
  int (*xa_prepare_entry)(XID* xid, int rmid, long flags);
  int (*xa_commit_entry)(XID* xid, int rmid, long flags);
  int (*xa_recover_entry)(XID* xids, long count, int rmid, long flags);
  int (*xa_forget_entry)(XID* xid, int rmid, long flags);
  int (*xa_complete_entry)(int* handle, int* result, int rmid, long flags);
};
// NOLINTEND(modernize-avoid-c-arrays)
}

// Flags of a switch.
inline constexpr long TMNOFLAGS = 0;
inline constexpr long TMREGISTER = 0x1;
inline constexpr long TMNOMIGRATE = 0x2;
inline constexpr long TMUSEASYNC = 0x4;

// Flags of a call.
inline constexpr long TMASYNC = 0x80000000;
inline constexpr long TMONEPHASE = 0x40000000;
inline constexpr long TMFAIL = 0x20000000;
inline constexpr long TMNOWAIT = 0x10000000;
inline constexpr long TMRESUME = 0x08000000;
inline constexpr long TMSUCCESS = 0x04000000;
inline constexpr long TMSUSPEND = 0x02000000;
inline constexpr long TMSTARTRSCAN = 0x01000000;
inline constexpr long TMENDRSCAN = 0x00800000;
inline constexpr long TMMULTIPLE = 0x00400000;
inline constexpr long TMJOIN = 0x00200000;
inline constexpr long TMMIGRATE = 0x00100000;

// The branch is rolled back, or can only be.
inline constexpr int XA_RBBASE = 100;
inline constexpr int XA_RBROLLBACK = 100;
inline constexpr int XA_RBCOMMFAIL = 101;
inline constexpr int XA_RBDEADLOCK = 102;
inline constexpr int XA_RBINTEGRITY = 103;
inline constexpr int XA_RBOTHER = 104;
inline constexpr int XA_RBPROTO = 105;
inline constexpr int XA_RBTIMEOUT = 106;
inline constexpr int XA_RBTRANSIENT = 107;
inline constexpr int XA_RBEND = 107;

inline constexpr int XA_NOMIGRATE = 9;
inline constexpr int XA_HEURHAZ = 8;
inline constexpr int XA_HEURCOM = 7;
inline constexpr int XA_HEURRB = 6;
inline constexpr int XA_HEURMIX = 5;
inline constexpr int XA_RETRY = 4;
inline constexpr int XA_RDONLY = 3;
inline constexpr int XA_OK = 0;
inline constexpr int XAER_ASYNC = -2;
inline constexpr int XAER_RMERR = -3;
inline constexpr int XAER_NOTA = -4;
inline constexpr int XAER_INVAL = -5;
inline constexpr int XAER_PROTO = -6;
inline constexpr int XAER_RMFAIL = -7;
inline constexpr int XAER_DUPID = -8;
inline constexpr int XAER_OUTSIDE = -9;

#endif
