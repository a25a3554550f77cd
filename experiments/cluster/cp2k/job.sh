#!/bin/sh
exec cp2k.psmp -i cp2k.inp -o cp2k.out
