# `npm test` runs these two back ends on simulators. This runs the same conformance suite on the real servers.
name: SQL Server and Oracle

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  sqlserver:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    services:
      sqlserver:
        image: mcr.microsoft.com/mssql/server:2022-latest
        env:
          ACCEPT_EULA: "Y"
          MSSQL_SA_PASSWORD: Throwaway-1
          SQLCMDUSER: sa
          SQLCMDPASSWORD: Throwaway-1
        ports: ["1433:1433"]
        options: >-
          --health-cmd "/opt/mssql-tools18/bin/sqlcmd -C -b -Q 'SELECT 1'"
          --health-interval 5s --health-retries 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 22
      - run: docker exec ${{ job.services.sqlserver.id }} /opt/mssql-tools18/bin/sqlcmd -C -b -Q 'CREATE DATABASE holdfast'
      - run: npm test -- backends/sqlserver/
        env:
          HOLDFAST_TEST_SQLSERVER_URL: sqlserver://sa:Throwaway-1@localhost:1433/holdfast?trustServerCertificate=true

  oracle:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    services:
      oracle:
        image: gvenzl/oracle-free:23-slim-faststart
        env:
          ORACLE_RANDOM_PASSWORD: "yes"
          APP_USER: holdfast
          APP_USER_PASSWORD: Throwaway1
        ports: ["1521:1521"]
        options: --health-cmd healthcheck.sh --health-interval 10s --health-retries 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 22
      - name: Grant what locks, inspection and forced release need
        run: |
          docker exec -i ${{ job.services.oracle.id }} sqlplus -s / as sysdba <<'SQL'
          WHENEVER SQLERROR EXIT FAILURE
          ALTER SESSION SET CONTAINER = FREEPDB1;
          GRANT EXECUTE ON SYS.DBMS_LOCK TO holdfast;
          GRANT SELECT ON SYS.GV_$LOCK TO holdfast;
          GRANT SELECT ON SYS.GV_$SESSION TO holdfast;
          GRANT SELECT ON SYS.DBMS_LOCK_ALLOCATED TO holdfast;
          GRANT ALTER SYSTEM TO holdfast;
          SQL
      - run: npm test -- backends/oracle/
        env:
          HOLDFAST_TEST_ORACLE_URL: oracle://holdfast:Throwaway1@localhost:1521/FREEPDB1
